"""A stationary Gaussian field, whose spectrum is learned."""
