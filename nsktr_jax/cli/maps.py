"""A scene's map as a GeoTIFF, as a picture, or small enough for a report."""

import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..data.disk.atomic import atomic_write
from ..data.scene.map_file import remove_sidecars, write_geotiff
from ..data.scene.scene import Scene
from ..data.scene.truth import Legend
from ..estimators.maps import Mapper, no_class
from ..estimators.runtime.progress import counting_bar
from ..evaluation.scores import label_texts
from ..report.record import Record
from .console import note

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*TIFF_SUFFIXES, ".png")
_PICTURE_SIDE, REPORT_SIDE = 1600, 400


class Survey:
    """One pass of a model over a scene, which keeps η at some `centres`, (N, 2), that are sorted by row."""

    def __init__(
        self, estimator: Any, scene: Scene, centres: np.ndarray | None = None, outline: np.ndarray | None = None
    ) -> None:
        self.estimator, self.scene, self.mapper = estimator, scene, Mapper(estimator, scene, outline)
        self._centres, self._kept = np.zeros((0, 2), int) if centres is None else centres, list[np.ndarray]()

    def tiles(self) -> Iterator[np.ndarray]:
        with counting_bar("mapping, row") as bar:
            done = 0
            for eta in self.mapper.decisions():
                rows, columns = self._centres[slice(*np.searchsorted(self._centres[:, 0], [done, done + len(eta)]))].T
                self._kept.append(eta[rows - done, columns])
                bar(done := done + len(eta), self.scene.cube.shape[0])
                yield eta

    def at_centres(self) -> np.ndarray:
        """η, (N, K), with NaN where the scene has no data."""
        deque(() if self._kept else self.tiles(), 0)
        return np.concatenate(self._kept)


def overview(survey: Survey, side: int) -> np.ndarray:
    """Every n-th pixel of the map, so that at most `side` are left along either axis."""
    parts, done, step = [], 0, math.ceil(max(survey.scene.cube.shape[:2]) / side)
    for eta in survey.tiles():
        parts.append(survey.mapper.predictions(eta[-done % step :: step, ::step]))
        done += len(eta)
    return np.concatenate(parts)


def _write_picture(path: Path, survey: Survey, record: Record) -> None:
    import matplotlib.style
    from matplotlib.figure import Figure

    from ..plots import plot_map

    values, names, classes = (
        overview(survey, _PICTURE_SIDE),
        record.targets,
        getattr(survey.estimator, "classes_", None),
    )
    layers = values.reshape(*values.shape[:2], -1)
    height = float(np.clip(7 * len(values) / values.shape[1], 3, 10))
    with matplotlib.style.context("default"):
        figure = Figure(figsize=(9, height * len(names)), layout="compressed")
        for layer, (name, ax) in enumerate(zip(names, figure.subplots(len(names), squeeze=False)[:, 0], strict=True)):
            title, size = f"predicted {name}", survey.scene.cube.shape[:2]
            plot_map(layers[..., layer], classes, name=title, size=size, ax=ax, legend=record.legend)
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=max(120, max(values.shape[:2]) // 6), bbox_inches="tight")


def _class_codes(classes: np.ndarray) -> np.ndarray:
    """Whole numbers stand for themselves, and other labels are counted from 1."""
    if classes.dtype.kind in "iu" and abs(classes).max() < 2**31:
        return classes.astype(int)
    note("In the map, " + ", ".join(f"{code} is {label}" for code, label in enumerate(label_texts(classes), 1)) + ".")
    return np.arange(len(classes)) + 1


def write_map(path: Path, survey: Survey, record: Record, probabilities: bool, most: np.ndarray | None) -> None:
    """In a GeoTIFF, probabilities and limits follow the prediction as further bands. `most` is a conformal limit."""
    if path.suffix.lower() in TIFF_SUFFIXES:
        _write_tiff(path, survey, record, probabilities, most)
    elif probabilities or most is not None:
        raise ValueError("A picture shows the prediction only. For --probabilities or --interval, write a .tif.")
    else:
        _write_picture(path, survey, record)
        remove_sidecars(path)
    survey.mapper.note_unusual(even_if_few=True)


def _write_tiff(path: Path, survey: Survey, record: Record, probabilities: bool, most: np.ndarray | None) -> None:
    estimator, names = survey.estimator, record.targets
    limits = most is not None
    dtype, no_data, legend = np.dtype(np.float32), np.nan, Legend()
    if classify := is_classifier(estimator):
        codes, texts = _class_codes(estimator.classes_), label_texts(estimator.classes_).tolist()
        labels = [record.legend[0].get(label, text) for label, text in zip(estimator.classes_, texts, strict=True)]
        legend = Legend(dict(zip(codes.tolist(), labels, strict=True)))
        names = [
            *names,
            *(f"probability_{label}" for label in labels if probabilities),
            *(f"may_be_{label}" for label in labels if limits),
        ]
        if len(names) == 1:
            no_data = no_class(codes)
            dtype = np.result_type(*(np.min_scalar_type(code) for code in (*codes, no_data, 128)))
        if dtype in (np.uint8, np.uint16):
            from ..plots.drawing import class_colours

            colours = np.rint(255 * class_colours(estimator.classes_, record.legend[1])).astype(int).tolist()
            legend = legend._replace(colours=dict(zip(codes.tolist(), map(tuple, colours), strict=True)))
    elif limits:
        names = [*names, *(f"{name}_{end}" for end in ("lower", "upper") for name in names)]

    def bands(eta: np.ndarray) -> np.ndarray:
        flat = np.nan_to_num(eta).reshape(-1, eta.shape[2])
        flat = flat[:, 0] if eta.shape[2] == 1 else flat
        predicted = estimator._from_decision(flat)
        columns = [codes[np.searchsorted(estimator.classes_, predicted)] if classify else predicted]
        columns += [estimator._probabilities(flat)] if probabilities else []
        if limits:
            columns += [estimator._sets(flat, most)] if classify else estimator._ends(predicted, most)
        return np.where(np.isnan(eta[..., :1]), no_data, np.column_stack(columns).reshape(*eta.shape[:2], -1))

    write_geotiff(path, map(bands, survey.tiles()), survey.scene, dtype, no_data, names, legend)
