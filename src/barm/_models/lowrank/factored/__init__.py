"""Fits of one rank, held as factors. Both halves of the default are built on them."""
