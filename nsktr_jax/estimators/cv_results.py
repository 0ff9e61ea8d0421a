"""`cv_results_`: a row for each point that a search tried."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..solve import Response
from ..tensor.devices import on_host
from ..tensor.looping import member
from ..tensor.models import rank_of
from ..tune.bic import CRITERIA
from ..tune.families.final import FamilySearch, penalties_of_samples
from ..tune.families.menu import describe, weight_columns
from ..tune.families.points import Step
from ..tune.families.route import FamilyRoute
from ..tune.families.weights import TermWeights
from ..tune.finish import Tuned
from ..tune.plan import Plan
from ..tune.priors.average import PriorSearch
from ..tune.priors.plan import PriorPlan
from ..tune.scores import Scores, measures
from ..tune.search import Found
from ..tune.table import Point, Table
from ..tune.task import Task
from .outputs import Fitted, Row


def row_of(task: Task, response: Response, scores: Scores, classes: bool, **described: Any) -> Row:
    unit = float(np.exp(np.log(task.unit, dtype=float).mean()))
    measured = measures(response, task.folds.test, scores, classes, unit)
    return described | measured | {"bic": np.nan, "bic_df": np.nan, "chosen": False, "ends_path": False}


def _points(table: Table) -> Iterator[Point]:
    return (member(table.log, place) for place in range(table.count))


def _criteria(point: Point, criterion: str) -> Row:
    return dict(zip(CRITERIA, point.bic.tolist(), strict=True)) if criterion in CRITERIA else {}


def _of_priors(found: PriorSearch, plan: PriorPlan) -> Iterator[Row]:
    terms = " | ".join(prior.description for prior in found.priors)
    highest = math.prod(plan.shape) // max(plan.shape)
    for tables, kind, ranks in zip(found.tables, ("full rank", "low rank"), ((highest,), plan.ranks), strict=False):
        for variant in range(plan.variants):
            response = found.task.in_variant(np.bool_(variant), plan.classes)
            step = f"{kind}, multinomial" if variant else kind
            for point in _points(member(tables, variant)):
                described = {"step": step, "rank": ranks[point.rank_index], "terms": terms}
                row = row_of(
                    found.task, response, point.scores, plan.classes, **described, strength=float(point.strength)
                )
                yield row | (_criteria(point, plan.criterion) if kind == "low rank" else {})


def _of_average(found: PriorSearch, tuned: Tuned, fitted: Fitted, classes: bool) -> Row:
    assert tuned.average is not None
    described = {
        "step": "final",
        "rank": rank_of(fitted.model),
        "terms": " | ".join(prior.description for prior in found.priors),
        "strength": max(fitted.parts, key=lambda part: part["share"])["strength"],
    }
    row = row_of(found.task, found.task.response, tuned.average.scores, classes, **described)
    return row | {"chosen": True, "ends_path": bool(tuned.ends_path)} | weight_columns(fitted.penalties)


def _of_families(found: FamilySearch, route: FamilyRoute, has_won: bool) -> Iterator[Row]:
    layout, best = route.layout, found.table.best
    for point in _points(found.table):
        step = Step(point.setting.step)
        name = ("path" if layout.is_tuned else "fixed") if step in (Step.FRESH, Step.GROWN) else step.name.lower()
        if layout != route.full:
            name = "strength" if step == Step.FULL_SIZE else f"coarse {name}"
        # A point that overflowed is listed too, though no Penalty would take its weights.
        values, curvature = point.setting.weights
        weights = TermWeights(np.nan_to_num(values), np.where(curvature > 0, curvature, 1))
        penalties = penalties_of_samples(weights, found.final_menu, found.space, layout)
        described = {
            "step": name,
            "rank": layout.ranks[point.rank_index],
            "terms": describe(penalties),
            "strength": float(point.strength),
        }
        is_chosen = has_won and bool(point.place == best.place)
        row = row_of(found.task, found.task.response, point.scores, layout.classes, **described)
        flags = {"chosen": is_chosen, "ends_path": is_chosen and bool(best.ends_path)}
        yield row | _criteria(point, layout.criterion) | flags | weight_columns(penalties)


def rows_of(found: Found, tuned: Tuned, fitted: Fitted, plan: Plan) -> list[Row]:
    rows: list[Row] = []
    for index, (route, of_route) in enumerate(zip(plan.routes, on_host(found.by_route), strict=True)):
        has_won = index == int(found.winner)
        if of_route is None:
            continue
        if isinstance(route, FamilyRoute):
            rows += _of_families(of_route, route, has_won)
            continue
        rows += _of_priors(of_route, route.plan)
        if has_won:
            rows.append(_of_average(of_route, tuned, fitted, plan.classes))
    return rows


def table(rows_by_output: Sequence[Sequence[Row]]) -> dict[str, np.ndarray]:
    """The rows as equally long columns. A Tucker rank becomes text, such as "3x2x2"."""
    rows = [{"output": output} | row for output, tried in enumerate(rows_by_output) for row in tried]
    for row in rows:
        if isinstance(row["rank"], tuple):
            row["rank"] = "x".join(map(str, row["rank"]))
    return {name: np.array([row.get(name, 0.0) for row in rows]) for name in {name: 0 for row in rows for name in row}}
