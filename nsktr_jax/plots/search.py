"""Pictures of how a model was tuned and fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from sklearn.base import is_classifier

from .drawing import (
    MOST_MARKERS,
    axes_or_new,
    model_and_output,
)


def plot_convergence(estimator: Any, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw `history_`, (sweeps,): the final fit's objective after each sweep.

    Parameters
    ----------
    estimator : a fitted estimator
    output : int
    ax : Axes, optional
    """
    estimator, index = model_and_output(estimator, output)
    history = np.asarray(estimator.history_[index] if len(estimator.models_) > 1 else estimator.history_)
    ax = axes_or_new(ax)
    ax.plot(np.arange(len(history)) + 1, history, marker="." if len(history) <= MOST_MARKERS else "")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="sweep of the final fit", ylabel="objective")
    return ax


def plot_tuning(estimator: Any, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw `cv_results_`: each candidate's held-out RMSE or accuracy against its penalty's strength, by rank.

    The chosen candidate has a ring, and a bar for the standard deviation over the folds. If candidates
    have no strength, as under a fixed penalty, they stand in the order in which they were tried.

    Parameters
    ----------
    estimator : a fitted estimator that was tuned or cross-validated
    output : int
    ax : Axes, optional
    """
    estimator, index = model_and_output(estimator, output)
    results = estimator.cv_results_
    if not np.any(rows := np.equal(results.get("output", []), index)):
        raise ValueError("This model was neither tuned nor cross-validated, so it has no tuning path.")
    measure = "score" if "score" in results else "loss"
    classes = is_classifier(estimator) and measure == "score"
    rank, strength, chosen = (results[name][rows] for name in ("rank", "strength", "chosen"))
    loss, spread = (results[name][rows] * (100 if classes else 1) for name in (measure, f"{measure}_std"))
    full = np.char.startswith(results["step"][rows], "full rank") if "step" in results else np.zeros(len(rank), bool)
    series = np.where(full, "full rank", np.char.add("rank ", rank.astype(str)))
    series = np.where(rank.astype(str) == "0", "kernel", series)
    final = results["step"][rows] == "final" if "step" in results else full
    ax = axes_or_new(ax)
    if (strength > 0).all():
        position = strength
        ax.set(xscale="log", xlabel="strength of the penalty")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if strength.max() < 100 * strength.min() else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        position = np.arange(len(loss)) + 1
        ax.set_xlabel("candidate")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    for name in dict.fromkeys(series[~final].tolist()):
        shown = (series == name) & ~final
        ax.plot(position[shown], loss[shown], "o", markersize=4, alpha=0.7, label=name)
    ring: dict[str, Any] = {"markersize": 11, "markerfacecolor": "none", "linewidth": 1, "capsize": 3}
    ax.errorbar(position[chosen], loss[chosen], spread[chosen], fmt="ko", label="chosen", **ring)
    finite = loss[np.isfinite(loss)]
    if len(finite) and finite.max() > 10 * finite.min() > 0:
        ax.set_yscale("log")
    ax.set_ylabel("held-out " + ("loss" if measure == "loss" else "accuracy (%)" if classes else "RMSE"))
    ax.legend(fontsize="small")
    return ax
