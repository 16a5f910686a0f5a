"""Rows in time order."""
