"""What the peers are shown of the samples. Nobody flattens a cube: they take its mean spectrum, or its centre pixel."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..data.disk.chunks import in_chunks
from ..data.prepare.recipe import Recipe
from .peers import Peers, Tuning, is_too_large

FLATTENED, COARSER, MEAN_SPECTRUM, CENTRE_PIXEL = (
    "",
    " on a coarser copy",
    " on the mean spectrum",
    " on the centre pixel",
)


def _mean_spectra(X: np.ndarray) -> np.ndarray:
    """Over the pixels that are not blank."""
    counts = X.any(-1).sum((1, 2))
    return X.sum((1, 2), float) / np.maximum(counts, 1)[:, None]


def _centre_pixels(X: np.ndarray) -> np.ndarray:
    return X[:, X.shape[1] // 2, X.shape[2] // 2].astype(float)


_SPECTRA = {MEAN_SPECTRUM: _mean_spectra, CENTRE_PIXEL: _centre_pixels}


def spectral_views(data: Dataset, recipe: Recipe) -> list[str]:
    """Those that the prepared samples have. A volume has none."""
    shape, last = recipe.output_shape, recipe.layout.axes[-1]
    if len(shape) != 3 or shape[:2] == (1, 1) or last.is_spatial:
        return []
    # A data set in one file may hold patches too, which are odd squares.
    are_patches = not (data.X.items or recipe.finds_objects) and shape[0] == shape[1] and shape[0] % 2 == 1
    return [MEAN_SPECTRUM, CENTRE_PIXEL] if are_patches else [MEAN_SPECTRUM]


class PeersByView:
    """The `Peers` of the flattened samples, and of these `views`. If there are any, they replace a coarser copy."""

    def __init__(self, parts: Sequence[Any], covariates: np.ndarray | None, views: Sequence[str]) -> None:
        self._peers = {}
        if not is_too_large(parts):
            self._peers[FLATTENED] = Peers(parts, covariates)
        elif not views:
            self._peers[COARSER] = Peers(parts, covariates)
        if views:
            by_part = [self._spectra(X, views) for X in parts]
            self._peers |= {view: Peers([spectra[view] for spectra in by_part], covariates) for view in views}

    @staticmethod
    def _spectra(X: Any, views: Sequence[str]) -> dict[str, np.ndarray]:
        chunks = [{view: _SPECTRA[view](chunk) for view in views} for _, chunk in in_chunks(X)]
        return {view: np.concatenate([chunk[view] for chunk in chunks]) for view in views}

    def tuned(self, y: np.ndarray, classify: bool, weights: np.ndarray | None) -> Iterator[tuple[str, str, Tuning]]:
        """Each peer's name, its view, and its settings."""
        for view, peers in self._peers.items():
            for name, tuning in peers.tuned(y, classify, weights):
                yield name, view, tuning
