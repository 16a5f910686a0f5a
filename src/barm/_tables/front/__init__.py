"""The imputer as its callers see it: arrays, frames, Dask and saved files."""
