"""Solvers. They see an operator and a vector of measurements, and nothing of files or tables."""
