"""What an engine answers, and the `Recovery` that is made of it."""
