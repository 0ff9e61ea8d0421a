"""A warm-started path over the strength of a penalty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ..solve import FitResult, Penalty, fit
from ..solve.penalty import as_penalty, per_mode, scaled
from ..tensor.missing import present_numbers


def penalty_path(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...],
    penalty: Penalty | Sequence[Penalty | None],
    strengths: Sequence[float] | np.ndarray,
    **options: Any,
) -> list[FitResult]:
    """Fit under each multiple of a penalty, from the strongest down, each fit starting from the last.

    Parameters
    ----------
    X, y, rank, penalty, **options : as for `fit`
    strengths : array of shape (S,)
        What every weight of the penalty is multiplied by.

    Returns
    -------
    list of S results, in the order of `strengths`
    """
    strengths = np.asarray(strengths, float)
    if strengths.ndim != 1 or not (np.isfinite(strengths) & (strengths >= 0)).all():
        raise ValueError(f"strengths must be a list of finite numbers that are not negative, not {strengths}.")
    asked = [as_penalty(given) for given in per_mode(penalty, np.ndim(present_numbers(X, "X")) - 1, "penalty")]
    model, results = options.pop("init", None), {}
    for index in np.argsort(-strengths):
        penalties = [scaled(given, float(strengths[index])) for given in asked]
        results[index] = fit(X, y, rank, penalties, init=model, **options)
        model = results[index].model
    return [results[index] for index in range(len(strengths))]
