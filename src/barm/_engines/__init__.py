"""The route from an input to its answer, and the engines that it chooses between."""
