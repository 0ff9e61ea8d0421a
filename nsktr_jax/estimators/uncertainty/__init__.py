"""Prediction intervals and sets, the bootstrap, and unusual samples."""
