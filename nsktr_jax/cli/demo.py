"""`nsktr demo`."""

import shlex
import time
from pathlib import Path

import click
import jax
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ..estimators.classifiers import KruskalClassifier
from ..estimators.regressors import KruskalRegressor
from ..estimators.runtime.compilation import keep_compiled_programs
from ..evaluation.scores import score
from ..experiments.signals import make_signal
from ..experiments.simulation import simulate
from ..report.record import output_facts, shape_text
from .console import show
from .fit import fit
from .predict import predict

_DIGITS = (3, 8)
_SIDE, _SAMPLES, _SNR_DB = 24, 160, 20
_SHADES = np.array(list(" .:-=+*#%@"))


@click.command()
@click.argument("name", type=click.Choice(["digits", "pines"]), default="digits")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="pines",
    show_default=True,
    help="For pines: a folder for the scene, its model and its map.",
)
def demo(name: str, out: Path) -> None:
    """Fit handwritten digits and recover a planted signal, or map a hyperspectral scene.

    The scene is Indian Pines, which ships with TensorLy: `pip install tensorly`. Nothing is downloaded.

    \b
    Examples:
      nsktr demo
      nsktr demo pines
    """
    keep_compiled_programs()
    if name == "pines":
        _pines(out)
        return
    _digits()
    click.echo()
    _planted_signal()


def _pines(folder: Path) -> None:
    import tifffile

    try:
        from tensorly.datasets import load_indian_pines
    except ImportError:
        raise ValueError(
            "The Indian Pines scene ships with TensorLy. Install it with `pip install tensorly`."
        ) from None
    scene, truth, model, picture = (folder / name for name in ("scene.tif", "truth.tif", "model.npz", "map.png"))
    if taken := [path for path in (scene, truth, model, picture) if path.exists()]:
        raise ValueError(f"The demo would overwrite {taken[0]}. Delete that folder, or give another --out.")
    click.echo("Indian Pines: 16 kinds of land cover in 200 bands (Baumgardner, Biehl and Landgrebe, 2015; CC BY 3.0)")
    pines = load_indian_pines()
    folder.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(scene, np.asarray(pines.tensor, np.uint16), planarconfig="contig", photometric="minisblack")
    tifffile.imwrite(truth, np.asarray(pines.ticks[0], np.uint8))
    steps = (fit, [scene, "--labels", truth, "--out", model]), (predict, [model, scene, "--out", picture])
    for command, arguments in steps:
        # A leading dash would make a path an option.
        words = [
            f"./{argument}" if isinstance(argument, Path) and str(argument).startswith("-") else str(argument)
            for argument in arguments
        ]
        click.echo(f"\n$ nsktr {command.name} {shlex.join(words)}")
        with command.make_context(command.name, words) as context:
            command.invoke(context)


def _digits() -> None:
    click.echo("Real data: telling a handwritten {} from an {}, in scikit-learn's digits".format(*_DIGITS))
    digits = load_digits()
    wanted = np.isin(digits.target, _DIGITS)
    X, X_test, y, y_test = train_test_split(
        digits.images[wanted], digits.target[wanted], stratify=digits.target[wanted], random_state=0
    )
    started = time.perf_counter()
    estimator = KruskalClassifier(rank=2, verbose=True).fit(X, y)
    [accuracy] = score(estimator, ["digit"], y_test, estimator.predict(X_test), training=y)
    data = f"{len(X)} images of {shape_text(X.shape[1:])} to tune and fit, and {len(X_test)} to test"
    _show_fit(estimator, started, ("Data", data), ("Held out", str(accuracy)))


def _planted_signal() -> None:
    click.echo("A planted signal: recovering an image from fewer noisy measurements than it has pixels")
    signal = make_signal("floor", _SIDE)
    X, y = map(np.asarray, simulate(jax.random.key(0), signal, _SAMPLES, _SNR_DB))
    started = time.perf_counter()
    estimator = KruskalRegressor(rank=1, verbose=True).fit(X, y)
    least_squares = np.linalg.lstsq(X.reshape(len(X), -1), y)[0].reshape(signal.shape)
    ours, flat = (np.linalg.norm(coef - signal) / np.linalg.norm(signal) for coef in (estimator.coef_, least_squares))
    data = f"{_SAMPLES} samples of {shape_text(signal.shape)}, with noise at {_SNR_DB} dB"
    error = f"{ours:.3f} of the signal's norm, against {flat:.3f} for least squares on the pixels"
    _show_fit(estimator, started, ("Data", data), ("Error", error))
    click.echo()
    _draw({"planted": signal, "recovered": estimator.coef_, "least squares": least_squares})


def _show_fit(estimator: KruskalClassifier | KruskalRegressor, started: float, *facts: tuple[str, str]) -> None:
    seconds = time.perf_counter() - started
    show([*facts, *output_facts(estimator, 0).items(), ("Time", f"{seconds:.1f} s")])


def _draw(images: dict[str, np.ndarray]) -> None:
    """Side by side, on one scale from 0 to 1. A character is two pixels tall."""
    click.echo(" ".join(f"{name:^{_SIDE + 2}}" for name in images).rstrip())
    shaded = [_SHADES[np.rint(image[::2].clip(0, 1) * (len(_SHADES) - 1)).astype(int)] for image in images.values()]
    for rows in zip(*shaded, strict=True):
        click.echo(" ".join(f"|{''.join(row)}|" for row in rows))
