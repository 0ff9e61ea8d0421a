"""Candidates under families of terms: how a strength becomes their weights, and where their paths begin."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..solve import FROM_DATA, RANDOM, SMOOTH, Estimate, Finished, Fit, Penalty, Prior, Response
from ..solve.columns import along
from ..solve.penalty import are_quadratic, block_terms, scaled
from ..solve.terms import Term
from ..tensor.compiling import bookkeeping_jit
from ..tensor.components import is_zero, merged_columns
from ..tensor.models import Rank, with_rank
from ..tensor.precision import in_type
from ..tensor.shapes import Offsets, Predictor, Unpenalised
from .batching import Search, together
from .bic import effective_parameter_count, parameter_count
from .families import NAMED, Family, calibrated, describe, options, weight_columns, weight_multiple
from .validation import Candidate, Pace, Row, Setting, Top, Validation, is_large, lowest

# A candidate only has to be converged well enough to be ranked.
RANKING_SWEEPS, RANKING_TOL = 6, 4e-2
# Under a fixed penalty, a start is judged after this many sweeps.
_JUDGING_SWEEPS = 8
# As shares of a constant's loss: a gain that does not show in R², and the least noise that a costly fit allows for.
_SLIGHT, _LEAST_NOISE = 1e-6, 1e-2
# Up to this length, an idle prior costs less than a program without it.
_SHORT = 64

Families = Sequence[Family | Penalty]


@bookkeeping_jit
def _losses(response: Response, columns: Unpenalised, level: Offsets, eta: Predictor) -> Float[Array, " 3"]:
    """How much the tensor term lowers the loss, how much there was to lower, and how much is left."""
    flat = along(columns, level)
    return jnp.stack([response.total(flat) - response.total(eta), response.excess(flat), response.excess(eta)])


@dataclasses.dataclass(eq=False)
class FamilyValidation(Validation):
    """A mode in a prior's basis has a ridge. One that needs its own entries may be `offered` its prior as a term.

    If families are `kept` from an earlier search, only their strength is tuned.
    """

    # A higher rank must gain about what the coarse steps leave to gain at the lower one.
    pace: ClassVar = Pace(weaker=1 / 4, stronger=2, patience=1, cliff=(2, 0), rank_margin=(1, 0.02))

    offered: Sequence[Prior | None] = ()
    kept: Families = ()

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.settings.seed)

    @functools.cached_property
    def allowed(self) -> list[Families]:
        """What each mode may be given."""
        modes = itertools.zip_longest(self.settings.penalties, self.space.driver.shape, self.offered, self.space.priors)
        return [
            options(asked, length, offer) if prior is None else [NAMED["ridge"]]
            for asked, length, offer, prior in modes
        ]

    @functools.cached_property
    def _quadratic(self) -> list[bool]:
        """Which blocks take no ADMM step. Others keep all their terms, so that a whole search has one program."""
        if self.response.loss._split or self.settings.method == "greedy":
            return []
        examples = [
            choices[0]
            if isinstance(choices[0], Penalty)
            else Penalty(l1=sum(family.kinks for family in choices), ridge=1, nonneg=flag)  # type: ignore[union-attr]
            for choices, flag in zip(self.allowed, self.settings.nonneg, strict=True)
        ]
        return [True] * len(examples) if are_quadratic(examples) else [prior is not None for prior in self.space.priors]

    @functools.cached_property
    def _idle_terms(self) -> list[tuple[Term, ...]]:
        """A mode that may be given a further term always has it, for the same reason."""
        driver = self.space.driver
        return in_type(list(map(_idle_term, self.allowed, driver.shape)), driver.dtype)

    def fits(
        self,
        setting: Setting,
        responses: Sequence[Response],
        origins: Sequence[Estimate],
        start: int | None = None,
        **limits: Any,
    ) -> list[Fit]:
        driver, limits = self.space.driver, {"max_sweeps": RANKING_SWEEPS, "tol": RANKING_TOL} | limits
        terms = block_terms(list(setting.penalties), driver.shape, setting.rank, driver.dtype, self._quadratic)
        pairs = zip(terms, [*self._idle_terms, ()], strict=False)
        terms = tuple(block._replace(others=block.others or idle) for block, idle in pairs)
        if start is not None:
            origins = [origin._replace(model=merged_columns(origin.model)) for origin in origins]
        return [
            Fit(driver, response, terms, origin, start=start, seed=int(self._random.integers(2**31)), **limits)
            for response, origin in zip(responses, origins, strict=True)
        ]

    def on_all_samples(self, candidate: Candidate) -> Search[Finished]:
        whole = [self.whole_response] * len(candidate.estimates)
        return lowest((yield self.fits(candidate.setting, whole, candidate.estimates)))

    def _of_samples(self, setting: Setting) -> list[Penalty]:
        pairs = itertools.zip_longest(setting.penalties, self.space.priors)
        return [
            penalty if prior is None else Penalty(terms=(prior._weighted(penalty.ridge),)) for penalty, prior in pairs
        ]

    def penalties(self, candidate: Candidate) -> list[Penalty]:
        return self._of_samples(candidate.setting)

    def described(self, setting: Setting, step: str) -> Row:
        penalties = self._of_samples(setting)
        return {"terms": describe(penalties)} | weight_columns(penalties)

    def _losses(self, response: Response, estimate: Estimate) -> np.ndarray:
        return np.asarray(_losses(response, self.space.driver.columns.matrix, estimate.level, estimate.eta), float)

    def _gains(self, estimates: Sequence[Estimate]) -> np.ndarray:
        exact = (fold._replace(loss=self.response.loss) for fold in self.fold_responses)
        return np.array(list(map(self._losses, exact, estimates))).T

    def healthy(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """Those whose factors have not been crushed, and so can tell the scale of a penalty."""
        gains, possible, _ = self._gains(estimates)
        return [
            found
            for found, fits in zip(estimates, gains > 1e-3 * possible, strict=True)
            if fits and not is_zero(found.model)
        ]

    def is_alive(self, candidate: Candidate) -> bool:
        return len(self.healthy(candidate.estimates)) == len(candidate.estimates)

    def is_sparse(self, candidate: Candidate) -> bool:
        model = with_rank(candidate.estimates[0].model, candidate.setting.rank)
        count = int(np.count_nonzero(self.response.weights))
        return 4 * effective_parameter_count(model) < min(parameter_count(model), count)

    def _explained(self, estimates: Sequence[Estimate]) -> float:
        return max(float(np.median(self._gains(estimates)[0])), 1e-20)

    @functools.cached_property
    def _unexplained(self) -> float:
        """The loss that a constant leaves."""
        return self._losses(self.response, self.space.driver.constant(1, self.response))[1]

    @property
    def _is_costly(self) -> bool:
        return is_large(len(self.response.weights), self.space.driver.shape)

    @property
    def slight(self) -> float:
        return _SLIGHT * self._unexplained / float(self.response.weights.sum()) if self._is_costly else 0.0

    def final_tol(self, estimate: Estimate) -> float:
        """`tol` is relative to the root of the objective, which vanishes if y has no noise or the classes separate."""
        if not ((self._is_costly or self.classes) and self._unexplained):
            return self.settings.tol
        left = self._losses(self.response, estimate)[2] / self._unexplained
        return self.settings.tol * float(np.clip(_LEAST_NOISE / max(left, 1e-30), 1, 1e4)) ** 0.5

    def setting_at(self, rank: Rank, families: Families, strength: float, estimates: Sequence[Estimate]) -> Setting:
        """With the weights under which factors like these have this strength."""
        # If nothing was learnt, as from constant samples, one penalty is as good as another.
        models = [found.model for found in self.healthy(estimates)] or [jax.tree.map(np.ones_like, estimates[0].model)]
        stack, shape = jax.tree.map(lambda *leaves: np.stack(leaves, dtype=float), *models), self.space.driver.shape
        penalties = calibrated(families, strength, stack, self._explained(estimates), self.settings.nonneg, shape)
        return Setting(rank, strength=strength, penalties=penalties, families=families)

    def moved(self, last: Candidate, factor: float, origins: Sequence[Estimate], step: str) -> Search[Candidate]:
        rank, strength, penalties, families = last.setting
        multiple, pairs = (
            weight_multiple(families, isinstance(rank, tuple), factor),
            zip(penalties, families, strict=True),
        )
        penalties = [scaled(penalty, multiple) if isinstance(family, Family) else penalty for penalty, family in pairs]
        # A weaker penalty may have room for the components that a stronger one killed.
        setting = last.setting._replace(strength=strength * factor, penalties=penalties)
        return self.tried(setting, origins, step, start=FROM_DATA if factor < 1 else None)

    def fixed_setting(self, rank: Rank) -> Setting:
        return Setting(rank, penalties=self.settings.fixed_penalties)

    def started(
        self,
        rank: Rank,
        responses: Sequence[Response],
        starts: Sequence[tuple[int, Sequence[Estimate]]],
        sweeps: int = 0,
    ) -> Search[list[Estimate]]:
        """For each response, the best of these starts, a kind and its origins, after sweeps under the fixed penalty."""
        limits: dict[str, Any] = {"max_sweeps": sweeps, "tol": 1e-2}
        batches = [self.fits(self.fixed_setting(rank), responses, origins, kind, **limits) for kind, origins in starts]
        finished = yield list(itertools.chain(*batches))
        return [lowest(finished[index :: len(responses)]).estimate for index in range(len(responses))]

    def best_starts(
        self, rank: Rank, responses: Sequence[Response], grown: Sequence[Estimate] = ()
    ) -> Search[list[Estimate]]:
        """Under the fixed penalty, the best of several starts for each response. One mode has but one minimum."""
        constants = [self.space.driver.constant(rank, response) for response in responses]
        kinds = [SMOOTH, FROM_DATA, SMOOTH][: 1 if len(self.space.driver.shape) == 1 else 3]
        starts = [(kind, constants) for kind in kinds] + [(FROM_DATA, grown)] * bool(grown)
        return self.started(rank, responses, starts, _JUDGING_SWEEPS)

    def _fixed_top(self, rank: Rank, grown: Sequence[Estimate]) -> Search[Top]:
        origins = yield from self.best_starts(rank, self.fold_responses, grown)
        return Top((yield from self.tried(self.fixed_setting(rank), origins, "fixed")), origins)

    def _top(self, rank: Rank, families: Families, rivals: Sequence[list], most: float) -> Search[Top]:
        """Whichever rival does best at a tenth of the strength that would crush it."""

        def at_top(starts: list) -> Search[Top]:
            origins = yield from self.started(rank, self.fold_responses, starts)
            setting = self.setting_at(rank, families, min(self._explained(origins) / 5, most), origins)
            return Top((yield from self.tried(setting, origins, "path")), origins)

        return min((yield from together(map(at_top, rivals))), key=lambda top: top.candidate.scores.loss)

    def tops(self, rank: Rank, smaller: Candidate | None) -> list[Search[Top]]:
        """Of a path that assumes no order, of one that does, and of one under any offered priors.

        A start that is grown from the lower rank competes with the fresh start of the same terms.
        """
        grown = [found._replace(model=with_rank(found.model, rank)) for found in (smaller.estimates if smaller else ())]
        if all(self.settings.fixed_modes):
            return [self._fixed_top(rank, grown)]
        allowed, constants = self.allowed, self.constants(rank)
        unordered = [choices[0] for choices in allowed]
        ordered = [next((one for one in choices if one is NAMED["smooth"]), choices[0]) for choices in allowed]
        learned = [next((one for one in choices if _priors_among([one])), choices[0]) for choices in allowed]
        # Beyond matrices the leading components of the data are a less certain guide.
        plans = [
            (unordered, [(FROM_DATA, constants)] + [(RANDOM, constants)] * (len(allowed) > 2)),
            (ordered, [(SMOOTH, constants)]),
        ]
        if _identities(learned) != _identities(unordered):
            plans.append((learned, [(SMOOTH, constants)]))
        if self.kept:
            is_rough = not (_priors_among(self.kept) or any(getattr(one, "assumes_order", 0) for one in self.kept))
            plans = [(list(self.kept), plans[0 if is_rough else 1][1])]
        if smaller is not None:
            plans.append((list(smaller.setting.families), [(FROM_DATA, grown)]))
        paths: dict[tuple[int, ...], tuple[Families, list]] = {}
        for families, starts in plans:
            paths.setdefault(_identities(families), (families, []))[1].append(starts)
        most = np.inf if smaller is None else smaller.setting.strength / self.pace.weaker
        return [self._top(rank, families, rivals, most) for families, rivals in paths.values()]


def _priors_among(families: Families) -> list[Prior]:
    return [kind for family in families if isinstance(kind := getattr(family, "kind", None), Prior)]


def _idle_term(families: Families, length: int) -> tuple[Term, ...]:
    if isinstance(kind := getattr(families[0], "kind", None), type):
        return (kind(0.0),)
    return tuple(prior._weighted(0.0) for prior in _priors_among(families)[:1] if length <= _SHORT)


def _identities(families: Families) -> tuple[int, ...]:
    return tuple(map(id, families))
