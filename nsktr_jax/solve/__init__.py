"""Losses, penalties and the solver. These names are all that a search needs of it."""

from .driver import Driver, Finished, Fit, Stage
from .fitting import FitResult, fit
from .losses import Huber, Loss, Quantile, Response
from .penalty import Penalty
from .starts import FROM_DATA, RANDOM, SMOOTH
from .sweep import Estimate
from .terms import MCP, SCAD, Group, Prior

__all__ = [
    "FROM_DATA",
    "MCP",
    "RANDOM",
    "SCAD",
    "SMOOTH",
    "Driver",
    "Estimate",
    "Finished",
    "Fit",
    "FitResult",
    "Group",
    "Huber",
    "Loss",
    "Penalty",
    "Prior",
    "Quantile",
    "Response",
    "Stage",
    "fit",
]
