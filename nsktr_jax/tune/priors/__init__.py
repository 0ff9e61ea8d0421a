"""The route of learned priors: the kinds that a mode may have, the choice among them, and the fits in their basis."""
