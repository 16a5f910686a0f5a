"""Fits of one rank to noisy measurements."""
