"""Predicting ratings: the factored prior with offsets, both factors integrated out."""
