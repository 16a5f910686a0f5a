"""Straightening a photograph by the transform that makes a window of it lowest in rank (TILT)."""
