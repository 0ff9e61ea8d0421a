"""Learned priors: the kinds that a mode may have, the choice among them, and the candidates in their bases."""
