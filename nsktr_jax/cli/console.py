"""What the command says: results on standard output; progress, notes and errors on standard error."""

import io
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click
from tqdm import tqdm

from ..data.disk.notes import Note, each_note_once
from ..data.disk.stopping import unwinding_on_sigterm

_INTERRUPTED = 130  # what a shell reports for Ctrl-C
_OUT_OF_MEMORY = "Out of memory. Give a smaller --memory, --resample or --rank."
# The library's messages name Python's arguments, and the user typed flags.
_ARGUMENT = re.compile(
    r"`(band_axis|bands|categorical|covariates|dark|decimal|encoding|fill|groups|header|id_column|interpolate|labels|mask|memory"
    r"|missing|objects|patch|pattern|pool|preprocess|resample|sheet|size|target|task|variable|white)`"
)
_PHRASES = {
    " If it is a mask itself, read the data set with that mask, which then leaves the masks out.": "",
    "`calibrate=False`": "--no-calibration",
    "or choose regression": "or give --task regression",
    "`by_order=True`": "--by-order",
    "`missing=[]`": "--missing ''",
    "`groups=False`": "--no-groups",
    "`header=True`": "--header",
    "`header=False`": "--no-header",
    "`interpolate=True`": "--interpolate",
    "Raise max_sweeps": "Raise --max-sweeps",
    "raise tol,": "raise --tol,",
    'penalty="auto"': "--penalty auto",
    "drop nonneg": "drop --nonneg",
    "fix both the rank and the penalty": "fix --rank and the weights of --penalty, with --folds 0",
    "`task='classification'`": "--task classification",
}


def one_line(text: str) -> str:
    """Text with its line breaks joined, and with no control character that a terminal would obey."""
    joined = re.sub(r"\s*\n\s*", " ", text)
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in joined)


def _with_flags(message: object) -> str:
    text = _ARGUMENT.sub(lambda found: "--" + found[1].replace("_", "-"), str(message))
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    return one_line(text)


def note(message: object) -> None:
    tqdm.write(_with_flags(message), file=sys.stderr)


def show(facts: Iterable[tuple[str, str]]) -> None:
    """Print names and values in two columns."""
    for name, value in facts:
        click.echo(one_line(f"{name:<10}{value}"))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(message if isinstance(message, Note) else f"Warning: {message}")


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return _with_flags(error)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Turn warnings, a user's mistakes and Ctrl-C into one line each."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with unwinding_on_sigterm(), each_note_once(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", UserWarning)
            # A cache that fails costs only time.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    except KeyboardInterrupt:
        note("Interrupted.")
        raise click.exceptions.Exit(_INTERRUPTED) from None
    except BrokenPipeError:
        raise  # click ends quietly
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise click.ClickException(_OUT_OF_MEMORY) from None
        if isinstance(error, RuntimeError):
            raise
        raise click.ClickException(_explained(error)) from None
