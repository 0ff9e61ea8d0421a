"""Pictures of a fitted estimator and of its predictions.

Each function draws on the matplotlib axes `ax`, or else on a new figure, and returns the axes. An estimator may stand
in a pipeline after a `Preparation`. `output` picks one of several targets, or one class of three or more.

Arguments count from 0, as Python does. In the pictures, components and the entries of a sample count from 1.
"""

from .coefficients import plot_coefficients, plot_metric
from .components import plot_factors, plot_scores
from .masks import plot_mask
from .predictions import plot_confusion, plot_map, plot_predictions
from .search import plot_convergence, plot_tuning

__all__ = [
    "plot_coefficients",
    "plot_confusion",
    "plot_convergence",
    "plot_factors",
    "plot_map",
    "plot_mask",
    "plot_metric",
    "plot_predictions",
    "plot_scores",
    "plot_tuning",
]
