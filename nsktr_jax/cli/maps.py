"""A scene's map as a GeoTIFF, as a picture, or small enough for a report."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..data.atomic import atomic_write
from ..data.scene.map_file import write_geotiff
from ..data.scene.scene import Scene
from ..estimators.maps import Mapper, no_class
from ..estimators.runtime.progress import counting_bar
from .console import note
from .scores import label_texts

TIFF_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*TIFF_SUFFIXES, ".png")
_PICTURE_SIDE, REPORT_SIDE = 1600, 400


def _decisions(mapper: Mapper, scene: Scene) -> Iterator[np.ndarray]:
    with counting_bar("mapping, row") as bar:
        done = 0
        for eta in mapper.decisions():
            bar(done := done + len(eta), scene.cube.shape[0])
            yield eta


def overview(estimator: Any, scene: Scene, side: int) -> np.ndarray:
    """Every n-th pixel of the map, so that at most `side` are left along either axis."""
    mapper, step = Mapper(estimator, scene), math.ceil(max(scene.cube.shape[:2]) / side)
    parts, done = [], 0
    for eta in _decisions(mapper, scene):
        parts.append(mapper.predictions(eta[-done % step :: step, ::step]))
        done += len(eta)
    return np.concatenate(parts)


def _write_picture(path: Path, estimator: Any, scene: Scene, names: list[str]) -> None:
    import matplotlib.style
    from matplotlib.figure import Figure

    from ..plots import plot_map

    values = overview(estimator, scene, _PICTURE_SIDE)
    layers = values.reshape(*values.shape[:2], -1)
    height = float(np.clip(7 * len(values) / values.shape[1], 3, 10))
    with matplotlib.style.context("default"):
        figure = Figure(figsize=(9, height * len(names)), layout="compressed")
        for layer, (name, ax) in enumerate(zip(names, figure.subplots(len(names), squeeze=False)[:, 0], strict=True)):
            plot_map(
                layers[..., layer], getattr(estimator, "classes_", None), name=name, size=scene.cube.shape[:2], ax=ax
            )
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=max(120, max(values.shape[:2]) // 6), bbox_inches="tight")


def _class_codes(classes: np.ndarray) -> np.ndarray:
    """Whole numbers stand for themselves, and other labels are counted from 1."""
    if classes.dtype.kind in "iu" and abs(classes).max() < 2**31:
        return classes.astype(int)
    note("In the map, " + ", ".join(f"{code} is {label}" for code, label in enumerate(label_texts(classes), 1)) + ".")
    return np.arange(len(classes)) + 1


def write_map(
    path: Path, estimator: Any, scene: Scene, names: list[str], probabilities: bool, most: np.ndarray | None
) -> None:
    """In a GeoTIFF, probabilities and limits follow the prediction as further bands. `most` is a conformal limit."""
    limits = most is not None
    if path.suffix.lower() not in TIFF_SUFFIXES:
        if probabilities or limits:
            raise ValueError("A picture shows the prediction only. For --probabilities or --interval, write a .tif.")
        return _write_picture(path, estimator, scene, names)
    mapper, dtype, no_data, palette = Mapper(estimator, scene), np.dtype(np.float32), np.nan, None
    if classify := is_classifier(estimator):
        codes, labels = _class_codes(estimator.classes_), label_texts(estimator.classes_)
        names = [
            *names,
            *(f"probability_{own}" for own in labels if probabilities),
            *(f"may_be_{own}" for own in labels if limits),
        ]
        if len(names) == 1:
            no_data = no_class(codes)
            dtype = np.result_type(*(np.min_scalar_type(own) for own in (*codes, no_data, 128)))
        if dtype == np.uint8:
            from ..plots import class_colours

            palette = np.zeros((256, 3), np.uint8)
            palette[codes] = np.rint(255 * class_colours(len(codes)))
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

    tiles, size = map(bands, _decisions(mapper, scene)), (scene.cube.shape[0], scene.cube.shape[1])
    return write_geotiff(path, tiles, size, dtype, no_data, names, scene.cube.georeference, scene.files[0], palette)
