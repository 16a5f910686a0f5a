"""Stacks, DataArrays and Dask arrays: cut into tiles, each solved as frames × cells."""
