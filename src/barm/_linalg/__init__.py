"""Linear measurement operators, as the solvers see them."""
