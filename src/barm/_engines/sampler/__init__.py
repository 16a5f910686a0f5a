"""The posterior of a matrix that has no plain rank, by Gibbs sampling."""
