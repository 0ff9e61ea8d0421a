"""The search under learned priors as an estimator runs it: the pure stages, with the host between them."""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from ..solve import Penalty, Prior, Response, Stage
from ..tensor.components import live_ranks
from ..tensor.devices import on_host
from ..tensor.models import Model, Rank, Tucker, rank_of, with_rank, zero_model
from ..tensor.outputs import joint_shape
from . import bic, stages
from .families import weight_columns
from .final import Fitted
from .finish import Tuned
from .plan import Plan
from .priors.screening import Evidence
from .scores import Scores, measures
from .stages import Found
from .study import Study
from .table import POINTS
from .validation import Row


def _at(tree: Any, *index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _unit(found: Found) -> float:
    return float(np.exp(np.log(found.task.unit, dtype=float).mean()))


def _row(study: Study, found: Found, response: Response, scores: Scores, **columns: Any) -> Row:
    assert study.folds is not None
    measured = measures(response, study.folds.test, scores, study.has_classes, _unit(found))
    return columns | measured | {"bic": np.nan, "bic_df": np.nan, "chosen": False}


def _rows(study: Study, found: Found, terms: str, plan: Plan) -> list[Row]:
    """A row for each point of each table."""
    rows = []
    highest = math.prod(plan.shape) // max(plan.shape)
    for table, kind, ranks in zip(found.tables, ("full rank", "low rank"), ((highest,), plan.ranks), strict=False):
        for variant, index, point in itertools.product(range(plan.variants), range(len(ranks)), range(POINTS)):
            strength, scores, total = _at(table.log, variant, index, point)
            if np.isnan(strength):
                continue
            response = found.task.in_variant(np.bool_(variant), plan)
            step = f"{kind}, multinomial" if variant else kind
            row = _row(
                study, found, response, scores, step=step, rank=ranks[index], terms=terms, strength=float(strength)
            )
            if plan.criterion != "cv" and kind == "low rank":
                model = zero_model(joint_shape(plan.shape, response.outputs, plan.output_mode), ranks[index], bool)
                row["bic"] = row["bic_df"] = bic.bic(
                    response, float(total) * _unit(found) ** 2, bic.parameter_count(model)
                )
            rows.append(row)
    return rows


def _parts(found: Found, tuned: Tuned, plan: Plan) -> list[dict[str, Any]]:
    """For each candidate with a share, all that it takes to fit it again."""
    parts = []
    for candidate in np.flatnonzero(found.choice.shares):
        table, variant = divmod(candidate, plan.variants)
        best = found.tables[table].best
        parts.append(
            {
                "rank": plan.ranks[best.rank_index[variant]] if table else 0,
                "multinomial": bool(variant),
                "strength": float(best.strength[variant]),
                "kinds": found.coordinates.priors.kinds.tolist(),
                "share": float(found.choice.shares[candidate]),
                "mixing": found.choice.mixings[candidate].astype(float),
                "is_cut": bool(tuned.is_cut),
            }
        )
    return parts


def _trimmed(model: Model, asked: Rank | None, leader: Rank) -> Model:
    """In float64, at the rank that was `asked` for, or else without the columns that only filled it up."""
    model = jax.tree.map(lambda leaf: leaf.astype(float), model)
    if isinstance(model, Tucker):
        return with_rank(model, leader)
    if isinstance(asked, tuple):
        # A vector was fitted as one component, whatever the kind of model.
        return with_rank(Tucker(model.factors, core=np.ones(1), intercept=model.intercept), asked)
    return with_rank(model, asked or max(1, live_ranks(model)[0]))


def _evidence(study: Study, found: Found, plan: Plan) -> Evidence:
    """From the least-squares variant."""
    assert study.folds is not None
    full, low = _at(found.tables[0].best, 0), _at(found.tables[-1].best, 0)
    response = found.task.in_variant(np.False_, plan)
    models = []
    for fold in range(len(study.folds.test) if plan.ranks else 0):
        model = with_rank(_at(low.estimates.model, fold), plan.ranks[low.rank_index])
        models.append(found.coordinates.basis.lift(model))
    return Evidence(
        response=response._replace(loss=on_host(response.loss._softened(found.task.softening))),
        folds=study.folds,
        classes=plan.classes,
        basis_shape=plan.basis_shape,
        models=models,
        low_rank=low.scores,
        full_rank=full.scores,
        best=found.choice.scores,
        constant=found.choice.constant,
    )


def _penalties(priors: list[Prior], tuned: Tuned) -> list[Penalty]:
    return [Penalty(terms=(prior._weighted(float(tuned.weight)),)) for prior in priors]


def under_priors(study: Study, response: Response) -> tuple[Fitted, Evidence]:
    """The fit with every mode in its prior's basis, and what tells whether the families could do better."""
    assert study.folds is not None
    plan, sketch, settings, hooks = study.plan, study.sketch, study.settings, study.driver.hooks
    given = sketch, response, study.driver.columns.matrix, study.folds

    found = hooks.run(Stage("trying priors, ranks and strengths", 0.05), functools.partial(stages.search, *given, plan))
    samples = study.on_one_device(stages.projected(study.driver.samples, sketch, found))
    limits = study.driver.dtype.type(settings.tol), settings.max_sweeps
    finish = functools.partial(stages.finish, samples, response, study.driver.columns.matrix, found, *limits, plan)
    tuned = hooks.run(Stage("final fit", 0.45), finish)
    if not np.isfinite(tuned.objective):
        raise ValueError(
            "The fit under learned priors overflowed. Scale X and y nearer to 1, or enable float64 in JAX."
        )

    priors: Any = study.priors(found.coordinates.priors.kinds, plan.shape)
    parts, penalties = _parts(found, tuned, plan), _penalties(priors, tuned)
    leader = max(parts, key=lambda part: part["share"])
    is_given = len(settings.ranks) == 1
    model = _trimmed(tuned.model, settings.ranks[0] if is_given else None, leader["rank"])

    terms = " | ".join(prior.description for prior in priors)
    described = {"step": "final", "rank": rank_of(model), "terms": terms, "strength": leader["strength"]}
    final = _row(study, found, found.task.response, tuned.scores, **described)
    fitted = Fitted(
        model,
        offsets=tuned.offsets.astype(float),
        centre=on_host(sketch.centre),
        penalties=penalties,
        # A sweep that is kept has descended, so a higher value is only the rounding of the sum.
        history=np.minimum.accumulate(tuned.history[~np.isnan(tuned.history)]),
        converged=bool(tuned.converged),
        loss=found.task.response.loss,
        held_out=tuned.held_out.astype(float),
        rows=[*_rows(study, found, terms, plan), final | {"chosen": True} | weight_columns(penalties)],
        parts=parts,
        outer_folds=lambda: hooks.run(hooks.stage, functools.partial(stages.outer_folds, *given, found, plan)),
    )
    return fitted, _evidence(study, found, plan)
