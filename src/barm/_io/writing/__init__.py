"""Write results, with only the gaps changed."""
