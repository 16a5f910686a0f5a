"""A structural model of time series, fitted by its likelihood."""
