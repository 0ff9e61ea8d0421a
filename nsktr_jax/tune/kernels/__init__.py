"""The candidates of `nonlinear=True`."""
