"""Check a fill on the user's own data, beside simple remedies."""
