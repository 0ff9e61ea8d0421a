"""Refits a learned average under other sample weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...tensor.models import Kruskal
from .alternating import Joint
from .coordinates import Frame, coordinates_of
from .ladder import FULL_RANK, Ladder, Setting
from .priors import Choice
from .sketch import Chunks, Sketch
from .task import Task


def resampled(
    chunks: Chunks,
    sketch: Sketch,
    task: Task,
    parts: Sequence[dict[str, Any]],
    counts: np.ndarray,
    limits: tuple[int, float],
    unit: float,
) -> list[tuple[list[Kruskal], bool]]:
    """For each row of counts, every output's model, and whether it converged within these sweeps and tolerance."""
    choices = {tuple(part["kinds"]): Choice(part["kinds"]) for part in parts}
    by_kinds = {kinds: Ladder(own, coordinates_of(chunks, sketch, own, task), task) for kinds, own in choices.items()}
    members = [(by_kinds[tuple(part["kinds"])], Setting(*map(part.get, Setting._fields))) for part in parts]  # type: ignore[arg-type]
    frame = Frame([ladder.coordinates for ladder, _ in members])

    def origin(ladder: Ladder, setting: Setting) -> Joint:
        pilot = Setting(FULL_RANK, False, setting.strength)
        full = None if setting.rank == FULL_RANK else origin(ladder, pilot)
        return ladder.fit(setting, *limits, ladder.start(setting, full), task.weights)[0]

    def refitted(index: int) -> tuple[list[Kruskal], bool]:
        task.report("resampling", index / len(counts))
        coefs, converged = [], True
        for (ladder, setting), start, part in zip(members, origins, parts, strict=True):
            model, _, settled = ladder.fit(setting, *limits, start, counts[index] * task.weights)
            coefs.append(ladder.coef(setting, model) @ part["mixing"])
            converged &= settled
        return frame.models(coefs, unit), converged

    origins = [origin(*own) for own in members]
    return task.map(refitted, range(len(counts)))
