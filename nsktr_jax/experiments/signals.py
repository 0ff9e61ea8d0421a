"""Synthetic coefficient tensors: our own look-alikes of the four signals in the NS-KTR paper."""

from collections.abc import Callable

import numpy as np


def _bump(t: np.ndarray, start: float, stop: float) -> np.ndarray:
    return ((t >= start) & (t < stop)).astype(float)


def _gradient(t: np.ndarray) -> np.ndarray:
    return np.add.outer(t, t)


def _floor(t: np.ndarray) -> np.ndarray:
    side = _bump(t, 0.25, 0.75)
    return np.outer(side, side)


def _wave(t: np.ndarray) -> np.ndarray:
    return 1 + np.outer(np.sin(4 * np.pi * t), np.cos(4 * np.pi * t))


def _fading_cross(t: np.ndarray) -> np.ndarray:
    bar, span = _bump(t, 0.4, 0.6), _bump(t, 0.1, 0.9)
    return np.einsum("i,j,k->ijk", bar, span, 1 - t) + np.einsum("i,j,k->ijk", span, bar, t)


_SIGNALS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "gradient": (_gradient, 128),
    "floor": (_floor, 128),
    "wave": (_wave, 128),
    "fading_cross": (_fading_cross, 32),
}


def make_signal(name: str, size: int | None = None) -> np.ndarray:
    """Draw a nonnegative coefficient tensor whose largest entry is 1.

    Parameters
    ----------
    name : "gradient", "floor", "wave" or "fading_cross"
        Floor has rank 1 and the others rank 2. Fading Cross has three modes and the others two.
    size : int, optional
        The length of every mode, at least 6. By default 128, or 32 for Fading Cross.

    Returns
    -------
    float32 array of shape (size, size) or (size, size, size)
    """
    if name not in _SIGNALS:
        raise ValueError(f"name must be one of {', '.join(_SIGNALS)}, not {name!r}.")
    draw, default_size = _SIGNALS[name]
    size = default_size if size is None else size
    if size < 6:
        raise ValueError(f"size must be at least 6, but is {size}.")
    signal = draw((np.arange(size) + 0.5) / size)
    return (signal / signal.max()).astype(np.float32)
