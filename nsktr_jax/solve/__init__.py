"""Losses, penalties and the solver."""

from .fitting import FitResult, fit
from .leaving_out import leave_one_out
from .losses import Huber, Loss, Quantile, Response
from .penalty import Penalty
from .progress import Estimate
from .running import Host, Stage
from .starts import FROM_DATA, RANDOM, SMOOTH
from .terms import MCP, SCAD, Group, Prior

__all__ = [
    "FROM_DATA",
    "MCP",
    "RANDOM",
    "SCAD",
    "SMOOTH",
    "Estimate",
    "FitResult",
    "Group",
    "Host",
    "Huber",
    "Loss",
    "Penalty",
    "Prior",
    "Quantile",
    "Response",
    "Stage",
    "fit",
    "leave_one_out",
]
