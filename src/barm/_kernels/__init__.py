"""Compiled loops. Importing a module here loads Numba, so callers import them on first use."""
