"""What both routes end with: the chosen fits, converged on all the samples, and the model."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from ..solve import Estimate, Loss, Penalty, Response
from ..solve.running import Solved
from ..solve.terms import Terms
from ..tensor.models import Model
from ..tensor.shapes import Count, Flag, Offsets, Predictor, Scalar, Tensor, library
from .scores import Scores


class Request(NamedTuple):
    """The arrays among a search's arguments: each mode's `fixed` penalty if it has one, and the starts' `seed`."""

    fixed: tuple[Penalty | None, ...]
    seed: Count


class Limits(NamedTuple):
    """Those of the final fit."""

    tol: Scalar
    max_sweeps: Count


class Member(NamedTuple):
    """A final fit in its task's units and its route's basis, and what it minimises."""

    solved: Solved
    loss: Loss
    terms: tuple[Terms, ...]
    shrinkage: Scalar | None


class Average(NamedTuple):
    """How a model under priors was made of its candidates, with all that it takes to fit those again.

    Parameters
    ----------
    kinds : each mode's prior
    shares, mixings : as in `priors.shares.Choice`
    strengths, ranks : each candidate's, with a rank for each mode. A model of full rank has 0.
    is_likelihood : whether it fitted classes by their likelihood, and not by least squares
    is_cut, scores : whether the average was cut to fewer components, and its held-out scores in the task's units
    """

    kinds: Int[Array, " modes"]
    shares: Float[Array, " candidates"]
    mixings: Float[Array, "candidates outputs outputs"]
    strengths: Float[Array, " candidates"]
    ranks: Int[Array, "candidates modes"]
    is_likelihood: Flag
    is_cut: Flag
    scores: Scores


class Tuned(NamedTuple):
    """A finished search, in the user's units. Of an average, it tells of the candidate with the greatest share.

    Parameters
    ----------
    model, offsets : they predict y from the samples less any `centre`, and from the unpenalised columns.
        The model is joint, and may have columns of zeros beyond its `rank`.
    held_out : η from the tuning folds, or NaN
    losses, ends_path : the held-out losses around the chosen strength, and whether its path was cut off there
    history : the objective after each sweep of the final fit, and then NaN
    """

    model: Model
    offsets: Offsets
    centre: Tensor | None
    rank: Array
    penalties: list[Penalty]
    loss: Loss
    held_out: Predictor
    losses: Float[Array, " points"]
    ends_path: Flag
    objective: Scalar
    history: Float[Array, " recorded"]
    converged: Flag
    average: Average | None


def carried_over(estimate: Estimate, response: Response) -> Estimate:
    """The estimate as the origin of a fit of other samples, or of them in another basis."""
    xp = library(estimate.level)
    return estimate._replace(eta=xp.zeros_like(response.y), level=xp.full_like(estimate.level, xp.nan))
