"""The first half of the default: the lowest rank that fits exactly, if one does."""
