"""Small statistical tools that several parts of the package share."""
