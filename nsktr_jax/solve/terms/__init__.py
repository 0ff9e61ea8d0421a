"""The terms of a penalty."""

from .base import Absolute, Term, as_weight, difference, identity
from .group import Group
from .mcp import MCP
from .plain import Lasso, Quadratic, Roughness, Terms, TotalVariation
from .prior import KINDS, Prior
from .scad import SCAD

__all__ = [
    "KINDS",
    "MCP",
    "SCAD",
    "Absolute",
    "Group",
    "Lasso",
    "Prior",
    "Quadratic",
    "Roughness",
    "Term",
    "Terms",
    "TotalVariation",
    "as_weight",
    "difference",
    "identity",
]
