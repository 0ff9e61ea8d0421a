"""The usual preprocessing of spectra, which lie along the last axis."""

from typing import NamedTuple

import numpy as np

from ..cube.axes import holes

_USAGE = "snv, msc, absorbance, or savgol:WINDOW:ORDER:DERIVATIVE, like snv,savgol:11:2:1"


class Step(NamedTuple):
    name: str
    numbers: tuple[int, ...] = ()

    def __str__(self) -> str:
        return ":".join([self.name, *map(str, self.numbers)])


def _step(text: str) -> Step:
    name, *numbers = text.split(":")
    counts = {"snv": (0,), "msc": (0,), "absorbance": (0,), "savgol": (2, 3)}
    if len(numbers) not in counts.get(name, ()) or not all(number.isdecimal() for number in numbers):
        raise ValueError(f"{text!r} is no step of `preprocess`. Give {_USAGE}.")
    if name != "savgol":
        return Step(name)
    window, order, derivative = [*map(int, numbers), 0][:3]
    if window % 2 == 0 or not derivative <= order < window:
        raise ValueError(
            f"In {text!r}, the window must be odd and above the order, and the derivative at most the order."
        )
    return Step(name, (window, order, derivative))


def parse_steps(text: str) -> tuple[Step, ...]:
    if not isinstance(text, str):
        raise ValueError(f"`preprocess` must be text, not {text!r}. Give {_USAGE}.")
    steps = tuple(map(_step, text.lower().replace(" ", "").split(",")))
    if steps.count(Step("msc")) > 1:
        raise ValueError("`preprocess` may have only one msc.")
    return steps


def stretches_of(kept: np.ndarray, places: tuple[float, ...] | None) -> list[np.ndarray]:
    """The stretches of neighbours among the kept bands, as positions among them, by rising place on their axis."""
    ranks = np.arange(max(kept) + 1) if places is None else np.argsort(np.argsort(places, kind="stable"))
    order = np.argsort(ranks[kept])
    breaks = np.diff(ranks[kept][order]) != 1
    if places is not None:
        breaks |= holes(np.sort(places))[ranks[kept][order][:-1]]
    return np.split(order, np.flatnonzero(breaks) + 1)


def check_steps(steps: tuple[Step, ...], runs: list[int]) -> None:
    """`runs` are the lengths of the stretches of neighbouring bands."""
    for step in steps:
        if step.name == "savgol" and step.numbers[0] > min(runs):
            raise ValueError(
                f"{step} needs {step.numbers[0]} neighbouring bands, but a run of kept bands has only {min(runs)}. "
                f"Shorten the window{', or leave that run out of `bands`' if step.numbers[0] <= max(runs) else ''}."
            )
        if step.name in ("snv", "msc") and sum(runs) < 3:
            raise ValueError(f"{step} needs a spectrum of at least 3 bands, but there are {sum(runs)}.")


def _over(spectra: np.ndarray, scale: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A flat spectrum, such as a filled background's, has no scale. It becomes zero."""
    return np.divide(spectra, scale, out=np.zeros_like(spectra), where=abs(scale) > 1e-12 * size)


def preprocessed(
    values: np.ndarray, steps: tuple[Step, ...], runs: list[int], reference: tuple[float, ...] | None, name: str
) -> np.ndarray:
    """The spectra after these steps. `reference` is the spectrum that msc corrects them to."""
    from scipy.signal import savgol_filter

    spectra, size = values.astype(float), np.zeros(())
    for step in steps:
        # What a filter leaves of a flat spectrum is rounding, which is small only beside the spectrum before it.
        size = np.maximum(size, abs(spectra).max(-1, keepdims=True))
        if step.name == "absorbance":
            if (count := np.count_nonzero(spectra <= 0)) > 0:
                raise ValueError(
                    f"{name} has {count} values that are not positive, and so have no absorbance. "
                    "Give a positive `fill`, and absorbance as the first step."
                )
            spectra = -np.log10(spectra)
        elif step.name == "savgol":
            parts = np.split(spectra, np.cumsum(runs)[:-1], -1)
            spectra = np.concatenate([savgol_filter(part, *step.numbers) for part in parts], -1)
        elif step.name == "snv":
            spectra = _over(spectra - spectra.mean(-1, keepdims=True), spectra.std(-1, keepdims=True), size)
        else:
            target = np.array(reference)
            level, shape = target.mean(), target - target.mean()
            spectra = spectra - spectra.mean(-1, keepdims=True)
            length = np.linalg.norm(shape) or 1.0
            spectra = level + length * _over(spectra, (spectra @ shape)[..., None] / length, size)
        size = size * (step.name == "savgol")
    return spectra.astype(np.result_type(values.dtype, np.float32))
