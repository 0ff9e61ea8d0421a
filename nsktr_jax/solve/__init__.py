"""Losses, penalties and the solver. These names are all that a search needs of it."""

from .driver import Driver, Finished, Fit, Stage
from .fitting import FitResult, fit
from .group import Group
from .losses import Huber, Loss, Quantile, Response
from .mcp import MCP
from .penalty import Penalty
from .prior import Prior
from .scad import SCAD
from .starts import FROM_DATA, RANDOM, SMOOTH
from .sweep import Estimate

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
