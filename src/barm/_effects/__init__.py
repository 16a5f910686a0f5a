"""The effect of a treatment in a panel, from fills of what would have been without it."""
