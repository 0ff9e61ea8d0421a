"""What an estimator keeps of a finished search: its fit of one response, on the host."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np

from ..solve import Loss, Penalty, Prior
from ..solve.terms.prior import names_of
from ..tensor.components import mostly_positive
from ..tensor.kernels import Nonlinear
from ..tensor.models import Model, Tucker, with_rank
from ..tensor.outputs import output_models
from ..tensor.shapes import Offsets
from ..tune.finish import Tuned
from ..tune.search import Outer
from ..tune.sketch import trimmed

# One of `cv_results_`.
Row = dict[str, Any]


class Part(TypedDict):
    """One member of an average under learned priors, with all that it takes to fit it again. It is saved as it is.

    Attributes
    ----------
    priors : the name of each mode's prior
    rank : 0 for a model of full rank
    multinomial : whether classes were fitted by their likelihood, and not by least squares
    strength : of the ridge in the priors' basis
    share : its weight in the average
    mixing : array of shape (K, K), which takes its outputs to its part of the average's
    is_cut : whether the average was cut to fewer components
    """

    priors: list[str]
    rank: Any
    multinomial: bool
    strength: float
    share: float
    mixing: np.ndarray
    is_cut: bool


class Fitted(NamedTuple):
    """The final fit of one response, which is joint if that has several outputs.

    Parameters
    ----------
    model, offsets : they predict y from the samples less the `centre`, and from the unpenalised columns
    loss : the one that it ended with
    held_out : η from the folds, if there were any
    outer : the outer folds' result, once they have run
    boldness : how many times as widely its η spreads as that of the outer folds, if more
    nonlinear : what kernels add to the η of all its outputs
    """

    model: Model
    offsets: Offsets
    centre: np.ndarray | None
    penalties: list[Penalty]
    history: np.ndarray
    converged: bool
    loss: Loss
    held_out: np.ndarray | None
    rows: Sequence[Row] = ()
    parts: Sequence[Part] = ()
    outer: Outer | None = None
    boldness: float = 1.0
    nonlinear: Nonlinear | None = None


def parts_of(average: Mapping[str, Any] | None, tucker: bool) -> list[Part]:
    """From the fields of a `tune.finish.Average`."""
    if average is None:
        return []
    return [
        Part(
            priors=[names_of(int(kind)) for kind in average["kinds"]],
            rank=tuple(ranks) if tucker and any(ranks) else ranks[0],
            multinomial=bool(average["is_likelihood"][candidate]),
            strength=float(average["strengths"][candidate]),
            share=float(average["shares"][candidate]),
            mixing=average["mixings"][candidate].astype(float),
            is_cut=bool(average["is_cut"]),
        )
        for candidate, ranks in enumerate(average["ranks"].tolist())
        if average["shares"][candidate]
    ]


def at_rank(model: Model, rank: np.ndarray) -> Model:
    """In float64, and without the columns that only filled it up."""
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    return with_rank(model, tuple(rank.tolist()) if isinstance(model, Tucker) else int(rank))


def oriented(model: Model) -> Model:
    """Make each column mostly positive. The core, or the last mode that has a negative entry, takes the sign."""
    mixed = [mode for mode, factor in enumerate(model.factors) if (factor < 0).any()]
    return mostly_positive(model, [True] * len(model.factors), taker=max(mixed, default=0))


def plain_penalty(penalty: Penalty) -> Penalty:
    """With Python's numbers for single weights, and with no more of a prior than has an effect."""
    terms = [trimmed(term) if isinstance(term, Prior) else term for term in penalty.terms]
    terms = [term for term in terms if not isinstance(term, Prior) or np.any(term.weight)]
    plain = Penalty(penalty.l1, penalty.tv, penalty.ridge, penalty.smooth, penalty.nonneg, tuple(terms))
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else np.asarray(leaf).item(), plain)


def fitted_of(tuned: Tuned, fixed: Sequence[Penalty | None], has_folds: bool) -> Fitted:
    """`tuned` is on the host. The user's `fixed` penalties stay as they were given."""
    if not np.isfinite(tuned.objective):
        raise ValueError("The fit overflowed. Scale X and y nearer to 1, or enable float64 in JAX.")
    model = oriented(at_rank(tuned.model, np.asarray(tuned.rank)))
    return Fitted(
        model,
        offsets=tuned.offsets.astype(float),
        centre=tuned.centre,
        penalties=[given or plain_penalty(found) for given, found in zip(fixed, tuned.penalties, strict=True)],
        # A sweep that is kept has descended, so a higher value is only the rounding of the sum.
        history=np.minimum.accumulate(tuned.history[~np.isnan(tuned.history)]),
        converged=bool(tuned.converged),
        loss=tuned.loss,
        held_out=tuned.held_out.astype(float) if has_folds else None,
        parts=parts_of(tuned.average and tuned.average._asdict(), isinstance(model, Tucker)),
    )


def by_output(fitted: Fitted, shape: tuple[int, ...]) -> list[Fitted]:
    """A joint fit as a fit of each output. The first holds any nonlinear part."""
    if np.ndim(fitted.offsets) == 1:
        return [fitted]
    return [
        fitted._replace(
            model=model,
            offsets=fitted.offsets[index],
            held_out=None if fitted.held_out is None else fitted.held_out[index],
            outer=None if fitted.outer is None else Outer(*(etas[:, index] for etas in fitted.outer)),
            nonlinear=fitted.nonlinear if index == 0 else None,
        )
        for index, model in enumerate(output_models(fitted.model, shape))
    ]
