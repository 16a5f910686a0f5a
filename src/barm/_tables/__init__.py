"""Filling the gaps in tables: column BARM with a mean vector, where rows are the samples."""
