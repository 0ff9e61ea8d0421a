"""Planted problems, and objectives written independently of the package."""

import contextlib
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import nsktr_jax as nk


def outer_sum(factors):
    return sum(functools.reduce(np.multiply.outer, columns) for columns in zip(*(f.T for f in factors), strict=True))


def stepped_factors(shape, rank, rng):
    """Nonnegative factors made of flat runs and zeros."""
    factors = []
    for length in shape:
        levels = rng.uniform(0.5, 1.5, (rank + 2, rank))
        levels[np.arange(rank), np.arange(rank)] = 0
        factors.append(levels[np.arange(length) * (rank + 2) // length])
    return factors


def planted(shape=(10, 8), count=120, rank=2, noise=0.1, seed=0, coef=None, dtype=np.float32):
    """X, y and the coefficients. `noise` is relative to the signal."""
    rng = np.random.default_rng(seed)
    coef = outer_sum(stepped_factors(shape, rank, rng)) if coef is None else coef
    X = rng.standard_normal((count, *coef.shape)).astype(dtype)
    signal = X.reshape(count, -1) @ coef.ravel()
    return X, signal + noise * signal.std() * rng.standard_normal(count), coef


def error(found, wanted):
    return np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted)


def tuning_loss(model):
    """The loss that the chosen candidate had on the folds that chose it."""
    [loss] = model.cv_results_["loss"][model.cv_results_["chosen"]]
    return loss


def held_out_loss(model, y):
    return np.mean((model.cv_decision_ - y) ** 2) / 2


def penalty_of(x, penalty):
    x = np.asarray(x, float)
    steps = np.diff(x, axis=0)
    l1, tv, ridge, smooth = (np.reshape(getattr(penalty, name), (-1, 1)) for name in ("l1", "tv", "ridge", "smooth"))
    return (l1 * abs(x) + ridge / 2 * x**2).sum() + (tv * abs(steps) + smooth / 2 * steps**2).sum()


def loss_of(name, y, eta, quantile=0.7, delta=1.0):
    residual = y - eta
    if name == "logistic":
        return np.logaddexp(0, -y * eta).sum()
    if name == "poisson":
        return (np.exp(eta) - y * eta + y * np.log(np.maximum(y, 1)) - y).sum()
    if name == "quantile":
        return np.maximum(quantile * residual, (quantile - 1) * residual).sum()
    if name == "huber":
        return np.where(abs(residual) < delta, residual**2 / 2, delta * (abs(residual) - delta / 2)).sum()
    return (residual**2).sum() / 2


class Curvature(nk.Term):
    def operator(self, x):
        return jnp.diff(x, 2)

    def value(self, z):
        return abs(z)

    def prox(self, z, step):
        return z - jnp.clip(z, -step, step)


class LogCosh(nk.Loss):
    def value(self, y, eta):
        return jnp.logaddexp(eta - y, y - eta) - math.log(2)


def spectra(count=150, shape=(4, 60), seed=0):
    """Overlapping peaks on a strong varying baseline. y is the amount of a weak one, with 2 % noise."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, shape[-1])
    peaks = np.exp(-(np.subtract.outer(np.linspace(0, 1, 12), bands) ** 2) / 0.02)
    profiles = np.random.default_rng(0).uniform(0.5, 1.5, (12, *shape[:-1], 1))
    amounts = rng.standard_normal((count, 12))
    parts = profiles * peaks.reshape(12, *[1] * (len(shape) - 1), -1)
    X = 50 + np.tensordot(amounts * np.where(np.arange(12) % 2, 1, 10), parts, 1)
    X += 0.3 * rng.standard_normal(X.shape)
    return X.astype(np.float32), amounts[:, 5] + 0.02 * rng.standard_normal(count), amounts


def painted(spectrum, rng, variation=0.0):
    """An ellipse of any size and place on a blank canvas of any size. Its pixels' mean is this spectrum."""
    radii, margins = rng.uniform(3, 9, 2), rng.integers(0, 8, (2, 2))
    down, across = (np.arange(-int(radius), int(radius) + 1) / radius for radius in radii)
    inside = np.pad(np.hypot(*np.ix_(down, across)) <= 1, margins)
    changes = variation * rng.standard_normal((inside.sum(), len(spectrum)))
    cube = np.zeros((*inside.shape, len(spectrum)), "f4")
    cube[inside] = spectrum * (1 + changes - changes.mean(0))
    return cube


def three_entries():
    """Correlated samples, and a y that depends on three scattered entries. Sparse factors fit it best."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 6, 6))
    X = (X + np.roll(X, 1, 1) / 2).astype(np.float32)
    coef = np.zeros((6, 6))
    coef[np.arange(3), rng.permutation(6)[:3]] = 1
    return X, np.tensordot(X, coef, 2) + 0.9 * rng.standard_normal(120)


def write_envi(stem, cube, wavelengths, more="", interleave="bil"):
    """Write uint16 counts, or float32 values, as a line camera does, and return the header's path."""
    cube.transpose({"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]).tofile(f"{stem}.raw")
    sizes = "lines = {}\nsamples = {}\nbands = {}\n".format(*cube.shape)
    bands = f"wavelength units = nm\nwavelength = {{{', '.join(map(str, wavelengths))}}}\n"
    header = stem.with_name(f"{stem.name}.hdr")
    kind = 4 if cube.dtype.kind == "f" else 12
    header.write_text(f"ENVI\n{sizes}data type = {kind}\ninterleave = {interleave}\nbyte order = 0\n{bands}{more}")
    return header


@contextlib.contextmanager
def lowered_programs():
    """The names of the programs that are new to this process."""
    names = []

    def listen(event, duration, fun_name=""):
        names.extend([fun_name] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
