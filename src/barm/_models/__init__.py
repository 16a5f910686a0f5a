"""The models. Each knows its own mathematics, and nothing of the others or of the selector."""
