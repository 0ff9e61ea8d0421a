"""Scores, and the peers that a tensor model is compared with."""
