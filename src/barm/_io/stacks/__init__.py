"""Files that hold a stack: NetCDF, Zarr, NPY, NPZ and TIFF."""
