"""Gibbs sampling of a matrix: factors on its two sides, a short-range field, and noise."""
