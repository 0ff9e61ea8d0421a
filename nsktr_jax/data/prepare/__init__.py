"""The steps from a cube to a sample."""
