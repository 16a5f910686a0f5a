"""The tuned path."""
