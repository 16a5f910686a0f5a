"""Plug-and-play recovery from linear measurements."""
