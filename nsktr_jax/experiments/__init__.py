"""What only calls `fit` or the search: simulations, other ways to tune, the rank network and the unrolled solver."""
