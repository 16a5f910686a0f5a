"""Gaussian mixtures over the rows of a table."""
