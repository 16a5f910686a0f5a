"""The second half of the default: one posterior for all that is not exact."""
