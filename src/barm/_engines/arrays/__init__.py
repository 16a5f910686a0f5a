"""The engine for real arrays with any number of axes."""
