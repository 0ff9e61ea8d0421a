"""The search under learned priors, from its coordinates to a model of each output."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...solve import Penalty
from ...solve.prior import KINDS
from ...tensor.models import Kruskal
from ..families import weight_columns
from ..folds import beats, misclassified, scores
from ..validation import Settings
from .alternating import Joint
from .blend import Blend, alone, averaged, calibrated, linked
from .coordinates import Frame, coordinates_of, kruskal
from .ladder import FULL_RANK, Ladder, Member, Setting
from .priors import Choice
from .screening import has_structure
from .sketch import Chunks, Sketch, summed
from .task import Task

# A fraction of the held-out loss.
_FAR_BEHIND = 0.25
# With more entries than this for each sample, a full-rank model is a poor judge of priors.
_ENTRIES_PER_SAMPLE = 4
# Levels of confidence. A signal that is clearly of low rank likely has more structure, so it needs less evidence.
_LENIENT, _STRICT = 0.7, 0.975


class Learned(NamedTuple):
    """A model for each output, with the coefficients of the unpenalised columns, (C, K), and held-out η.

    `parts` describe what was averaged. `contested` tells that sparse or piecewise-constant factors might do better.
    """

    models: list[Kruskal]
    offsets: np.ndarray
    penalties: list[Penalty]
    history: np.ndarray
    converged: bool
    eta: np.ndarray
    rows: list[dict[str, Any]]
    parts: list[dict[str, Any]]
    contested: bool


def _on_all_samples(member: Member, settings: Settings) -> tuple[Joint, list[float], bool]:
    """Carry each fold's model over to all the samples, and go on from the best."""
    ladder, setting, task = member.ladder, member.setting, member.ladder.task
    origins = member.models if setting.rank != FULL_RANK else member.models[:1]
    carried = (ladder.fit(setting, 1, 0.0, own, task.weights) for own in origins)
    first, history, _ = min(carried, key=lambda own: own[1][-1])
    model, later, converged = ladder.fit(setting, settings.max_sweeps, settings.tol, first, task.weights)
    return model, history + later, converged


def _members(ladder: Ladder, ranks: Sequence[int]) -> list[Member]:
    """The best full-rank and Kruskal models: of the squared loss first, and then of any likelihood."""
    task, has_modes = ladder.task, len(ladder.choice.kinds) > 1
    full = ladder.path(Setting(FULL_RANK, False, ladder.choice.strength))
    members = [full, ladder.climb(full.setting, ranks, full) if has_modes else full]
    if task.classes:
        # Log-odds are about the least-squares scores over their residual variance.
        guess = Setting(FULL_RANK, True, full.setting.strength * full.score)
        members += [ladder.path(guess)] if len(ranks) > 1 or not has_modes else []
        members += [ladder.climb(members[2].setting if members[2:] else guess, ranks, full)] if has_modes else []
    return members


def _twins(ladder: Ladder, full: Member, members: Sequence[Member]) -> list[Member]:
    """The same kinds of model in other coordinates, with their strengths tuned anew."""
    twin = ladder.path(full.setting)
    ratio, settings = twin.setting.strength / full.setting.strength, [own.setting for own in members if own is not full]
    return [twin, *(ladder.path(own._replace(strength=own.strength * ratio), twin) for own in settings)]


def _blended(members: Sequence[Member], task: Task, may_average: bool) -> Blend:
    squared = [alone(own) for own in members if not own.setting.multinomial]
    blends = [averaged(squared, task, False, may_average)] if squared else []
    if not task.classes:
        return blends[0]
    likelihoods = [alone(own) for own in members if own.setting.multinomial]
    return calibrated(averaged([*(linked(own, task) for own in blends), *likelihoods], task, True, may_average), task)


def _best_blend(members: Sequence[Member], task: Task, settings: Settings) -> Blend:
    """Averaging raises the rank, so it needs the rank left open, and a full-rank model that earns a share."""
    members, is_vector = list({id(own): own for own in members}.values()), len(settings.penalties) == 1
    if len(settings.ranks) > 1 or is_vector:
        blend = _blended(members, task, True)
        if any(own.setting.rank == FULL_RANK for own in blend.members):
            return blend
    return _blended([own for own in members if own.setting.rank != FULL_RANK], task, False)


def _is_contested(sketch: Sketch, full: Member, member: Member) -> bool:
    """Whether the ADMM families may beat the squared loss's best Kruskal `member`."""
    ladder, task, shape = member.ladder, member.ladder.task, sketch.samples.shape[1:]
    # The priors were chosen for the full-rank model. If that is far behind, it was a poor guide.
    if not task.classes and beats(member.losses, full.losses, 2, _FAR_BEHIND):
        return True
    # If next to nothing was learned, the signal may be sparse, or lie in what was cut.
    constant = task.losses(np.broadcast_to(task.tested @ task.numbers, task.Y.shape), False)
    was_cut = np.prod(ladder.coordinates.shape) < sketch.mean.size / 4
    if (was_cut or not task.classes) and not beats(member.losses, constant, 1, 0.0 if task.classes else _FAR_BEHIND):
        return True
    level = _LENIENT if not task.classes and beats(member.losses, full.losses, 2) else _STRICT
    output, factors = int(np.argmax(task.weights @ task.Y)), []
    for model in member.models:
        last = model.own[..., output].T if model.shared else ladder.coef(member.setting, model)[..., output, None]
        own = ladder.coordinates.factors([*model.shared, last])
        factors.append([summed(factor, 0, length) for factor, length in zip(own, shape, strict=True)])
    return has_structure(sketch, task, output, ladder.choice.priors(sketch, shape), factors, level)


def _penalties(sketch: Sketch, member: Member, unit: float) -> list[Penalty]:
    """The penalties under which `fit` would shrink the member's typical component as much."""
    ladder, order = member.ladder, sketch.mean.ndim
    weights = np.sqrt((member.models[0].own ** 2).sum(1)).ravel() * unit / ladder.coordinates.unit
    typical = (weights**3).sum() / ((weights**2).sum() or 1) or 1.0
    weight = member.setting.strength * ladder.coordinates.unit**2 * typical ** (2 - 2 / order)
    return [Penalty(terms=(own._weighted(float(weight)),)) for own in ladder.choice.priors(sketch, sketch.mean.shape)]


def _row(member: Member, unit: float) -> dict[str, Any]:
    task, (rank, multinomial, strength) = member.ladder.task, member.setting
    losses = task.sample_losses(member.eta, multinomial) * (1.0 if task.classes else unit**2 / 2)
    weights = task.folds.test * task.weights
    wrong = misclassified(member.eta, task.Y) if task.classes else 2 * losses
    return {
        "step": ("full rank" if rank == FULL_RANK else "low rank") + ", multinomial" * multinomial,
        "rank": rank or len(member.ladder.coordinates.Z),
        "terms": " | ".join(KINDS[kind] for kind in member.ladder.choice.kinds),
        "strength": strength,
        "loss": task.tested @ losses,
        "loss_std": np.std(weights @ losses / weights.sum(1)),
        **scores(np.broadcast_to(wrong, weights.shape), weights, task.classes),
        "bic": np.nan,
        "bic_df": np.nan,
        "chosen": False,
    }


def _combined(blend: Blend, finals: Sequence[Joint], task: Task, unit: float) -> tuple[list[Kruskal], np.ndarray]:
    """Each output's model, and the coefficients of the unpenalised columns."""
    averages = len(finals) > 1 or blend.members[0].setting.rank == FULL_RANK
    coefs, offsets = [], np.zeros((task.columns.shape[1], task.Y.shape[1]))
    offsets[: int(task.intercept)] = blend.offset
    for (ladder, setting, folds, _, _), mixing, final in zip(blend.members, blend.mixings, finals, strict=True):
        # The folds' mean is steadier, and the fit of all the samples knows more. They get half each.
        models = [final] * len(folds) + folds * (averages and len(folds) > 1)
        coefs.append(np.mean([ladder.coef(setting, own) for own in models], 0) @ mixing)
        offsets += np.mean([own.offsets for own in models], 0) @ mixing
        offsets -= ladder.coordinates.slopes @ coefs[-1].reshape(-1, len(mixing))
    if averages:
        return Frame([own.ladder.coordinates for own in blend.members]).models(coefs, unit), unit * offsets
    small = ([*final.shared, own.T] for own in np.moveaxis(final.own @ mixing, 2, 0))
    return [kruskal(ladder.coordinates.factors(own), unit / ladder.coordinates.unit) for own in small], unit * offsets


def search(
    chunks: Chunks, sketch: Sketch, choices: Sequence[Choice], task: Task, settings: Settings, unit: float
) -> Learned:
    """Tune and fit. The task's Y is the target over `unit`, and what is returned is in the target's own units."""
    ladders: list[Ladder] = []

    def ladder_of(choice: Choice) -> Ladder:
        ladders.append(Ladder(choice, coordinates_of(chunks, sketch, choice, task), task))
        return ladders[-1]

    ranks: Any = settings.ranks
    members, twins = _members(ladder_of(choices[0]), ranks), choices[1:]
    if sketch.mean.ndim > 1 and len(task.Y) * _ENTRIES_PER_SAMPLE < sketch.mean.size:
        # From few samples, the full-rank model learns only the strongest directions, and so asks for priors
        # that hide the others from a Kruskal model too.
        plain = ladder_of(Choice([0] * sketch.mean.ndim, choices[0].strength))
        if beats(_twins(plain, members[0], members[1:2])[1].losses, members[1].losses, 2, _FAR_BEHIND):
            members, twins = _members(plain, ranks), []
    contested = "auto" in settings.penalties and _is_contested(sketch, *members[:2])
    for choice in twins:
        members += _twins(ladder_of(choice), members[0], _best_blend(members, task, settings).members)
    blend = _best_blend(members, task, settings)
    task.report("final fit", 0.9)
    finals, histories, settled = zip(*task.map(lambda own: _on_all_samples(own, settings), blend.members), strict=True)
    models, offsets = _combined(blend, finals, task, unit)

    leader = blend.members[heaviest := int(np.argmax(blend.shares))]
    penalties = _penalties(sketch, leader, unit)
    last = _row(leader._replace(setting=leader.setting._replace(multinomial=task.classes), eta=blend.eta), unit)
    last |= {"step": "final", "rank": max(own.factors[0].shape[1] for own in models), "chosen": True}
    parts = [
        member.setting._asdict() | {"kinds": member.ladder.choice.kinds, "share": float(share), "mixing": mixing}
        for member, share, mixing in zip(blend.members, blend.shares, blend.mixings, strict=True)
    ]
    rows = [_row(own, unit) for ladder in ladders for own in ladder.tried]
    for ladder in ladders:
        ladder.tried.clear()  # They refer back to it, which would keep its copy of the samples alive.
    return Learned(
        models,
        offsets,
        penalties,
        history=np.array(histories[heaviest]) * unit**2,
        converged=all(settled),
        eta=np.where(task.folds.test.sum(0)[:, None] > 0, unit * blend.eta, np.nan),
        rows=[*rows, last | weight_columns(penalties)],
        parts=parts,
        contested=contested,
    )
