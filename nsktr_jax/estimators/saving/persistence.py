"""`save` and `load`: an estimator's state in a file, with no pickle."""

import copy
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sklearn.utils.validation import check_is_fitted

from ...data.disk.atomic import atomic_write
from ..pipelines import without_pipeline
from . import migrations
from .consistency import check_consistent
from .encoding import Arrays, decode, encode
from .model_file import read_archive, write_archive
from .rows import without_rows
from .schema import ESTIMATORS


@contextmanager
def _failing_as(subject: str) -> Iterator[None]:
    """The zip and npy readers, and objects made of damaged values, raise a dozen kinds of error."""
    try:
        yield
    except Exception as error:
        reason = str(error) if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{subject}: {reason.rstrip('.')}.") from None


def _estimator_in(version: int, content: Any, arrays: Arrays) -> Any:
    estimator = decode(migrations.upgraded_content(version, content), arrays, version)
    check_consistent(estimator)
    return estimator


def _without_paths_or_code(estimator: Any) -> Any:
    estimator = copy.copy(estimator)
    estimator.checkpoint = None
    try:
        encode(estimator.cv, {})
    except ValueError:
        warnings.warn(f"A cv of type {type(estimator.cv).__name__} is not data, and loads as None.", stacklevel=3)
        estimator.cv = None
    return estimator


def save(estimator: Any, path: str | Path, *, keep_rows: bool = False) -> None:
    """Write a fitted estimator to a versioned .npz file. A refused or failed write leaves the old file whole.

    The file is for passing on. It holds no sample's id, target, fold or prediction, and keeps the held-out errors
    sorted. But a nonlinear model needs projections of up to 512 samples, and warns of that.
    The file holds no path, so `checkpoint` loads as None.
    A `cv` that is code of your own, or a generator, is not data: with a warning, it loads as None.
    A loss, term or subclass of your own is refused: pickle such an estimator.

    Parameters
    ----------
    estimator : a fitted estimator, or a pipeline of a `Preparation` and one
        A pipeline loads as an estimator that prepares its own samples.
    path : str or path-like
    keep_rows : bool
        Also keep `cv_decision_`, a `cv` that lists samples, and the targets and pictures that `nsktr fit` recorded.
        Otherwise they load as None.
    """
    estimator = without_pipeline(estimator)
    if type(estimator) not in ESTIMATORS.values():
        raise ValueError(
            f"save takes one of {', '.join(ESTIMATORS)}, alone or in a pipeline after one Preparation, "
            f"not {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    estimator = _without_paths_or_code(estimator)
    archive = io.BytesIO()
    with _failing_as(f"Cannot save {path}"):
        arrays: Arrays = {}
        content = encode(estimator if keep_rows else without_rows(estimator), arrays)
        write_archive(archive, content, arrays)
        # Only what loads may replace a file.
        _estimator_in(*read_archive(archive))
    if estimator._nonlinear:
        warnings.warn(
            f"A nonlinear model needs its training samples, so {path} holds projections of them, from which they "
            "and their targets can largely be rebuilt. Pass it on only as you would the data.",
            stacklevel=2,
        )
    with atomic_write(path) as file:
        file.write(archive.getvalue())


def load(path: str | Path) -> Any:
    """Read the estimator that `save` or `nsktr fit` wrote, in this or any earlier release. Nothing is unpickled.

    If the file holds a preparation, the estimator applies it to all the samples that it is given.
    """
    damaged = f"{path} is damaged, or is not an nsktr model file"
    with open(path, "rb") as file, _failing_as(damaged):
        version, content, arrays = read_archive(file)
    migrations.check_version(version, str(path))
    with _failing_as(damaged):
        return _estimator_in(version, content, arrays)
