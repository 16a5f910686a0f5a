"""Where the data lie in a grid of cells."""
