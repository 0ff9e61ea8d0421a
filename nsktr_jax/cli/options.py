"""Reading the values of options, and the options that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..data.disk.sizes import parse_bytes
from ..data.prepare.masks import parse_mask
from ..data.prepare.spectral_steps import parse_steps
from ..solve.arguments import checked_rank
from ..solve.penalty import TERM_NAMES, Penalty
from ..tune.families.menu import TUNED

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FILE_OR_FOLDER = click.Path(exists=True, path_type=Path)
OUTPUT = click.Path(dir_okay=False, readable=False, path_type=Path)


def whole_numbers(text: str) -> tuple[int, ...]:
    parts = [part.strip() for part in re.split("[,x×]", text.lower())]
    if not all(part.isdecimal() and int(part) >= 1 for part in parts):
        raise ValueError(f"{text!r} is not a whole number of at least 1, or several with commas between.")
    return tuple(map(int, parts))


def rank(text: str) -> str | int | tuple[int, ...]:
    if text.strip().lower() == "auto":
        return "auto"
    ranks = whole_numbers(text)
    return checked_rank(ranks[0] if len(ranks) == 1 else ranks, len(ranks))


def _mode_penalty(text: str) -> str | Penalty | None:
    if "=" not in text:
        if (name := text.replace("-", "_")) not in ("none", *TUNED):
            raise ValueError(f"{text!r} is not none, {', '.join(TUNED)}, or weights like l1=0.1+tv=2.")
        return None if name == "none" else name
    terms = [term.partition("=")[::2] for term in re.split(r"\+(?=[a-z])", text)]
    weights: dict[str, Any] = {name: float(weight) for name, weight in terms}
    if len(weights) < len(terms) or not weights.keys() <= set(TERM_NAMES):
        raise ValueError(f"{text!r} may give one weight each to {', '.join(TERM_NAMES)}.")
    return Penalty(**weights)


def penalty(text: str) -> Any:
    penalties = [_mode_penalty(part) for part in text.lower().replace(" ", "").split(",")]
    return penalties[0] if len(penalties) == 1 else penalties


def devices(text: str) -> str | int:
    if text != "all" and not text.isdecimal():
        raise ValueError(f"{text!r} is neither a number nor all.")
    return text if text == "all" else int(text)


def shares(text: str) -> tuple[float, ...]:
    numbers = tuple(map(float, text.split(",")))
    if not all(0 < number <= 1 for number in numbers):
        raise ValueError(f"{text!r} is not a share above 0 and at most 1, or several with commas between.")
    return numbers


def _fill(text: str) -> str | float:
    try:
        return text if text == "mean" else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a number nor mean.") from None


def _preprocess(text: str) -> str:
    return ",".join(map(str, parse_steps(text)))


def _mask(text: str) -> str:
    try:
        parse_mask(text)
    except ValueError as error:
        raise ValueError(str(error).replace("`mask`", "mask")) from None
    return text


def _yes_or_no(text: str) -> list[bool]:
    answers = [part.strip() for part in text.lower().split(",")]
    if not set(answers) <= {"yes", "no"}:
        raise ValueError(f"{text!r} is not yes or no for each mode, like yes,yes,no.")
    return [answer == "yes" for answer in answers]


def _one_hot(text: str) -> tuple[str, list[str]]:
    name, columns = text.split("=", 1) if "=" in text else ("class", text)
    members = [column.strip() for column in columns.split(",")]
    if not name.strip() or len(members) < 2 or not all(members):
        raise ValueError(f"{text!r} is not a name and two or more columns, like Cultivar=Kvium,Sheriff.")
    return name.strip(), members


def _together(*options: Callable) -> Callable:
    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _columns(*names: str, help: str) -> Callable:
    return click.option(*names, multiple=True, metavar="COLUMN", help=help)


table = _together(
    click.option(
        "--labels",
        type=FILE,
        help="A CSV, TSV or xlsx table of the cubes, or a scene's label image, polygons or points.",
    ),
    click.option(
        "--id-column",
        metavar="COLUMN",
        help="The table's column of ids. They may then be folders, or starts of file names.",
    ),
    click.option("--by-order", is_flag=True, help="Pair samples that have no ids with the table's rows in order."),
    click.option("--sheet", metavar="NAME", help="The samples' sheet, or else the labels' sheet or layer, if unclear."),
    click.option("--encoding", metavar="NAME", help="The table's encoding, such as cp1251, if unclear."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if unclear."),
    click.option("--header/--no-header", default=None, help="Whether a first row of numbers is the axis, if unclear."),
    click.option(
        "--missing",
        multiple=True,
        callback=lambda context, option, marks: marks or None,
        metavar="MARK",
        help="A mark that means missing, like NA or n.d. May be repeated. With --missing '', NA is a class.",
    ),
)
columns = _together(
    _columns("--target", "targets", help="The column or array to predict. Repeat it for several."),
    click.option(
        "--one-hot",
        type=_one_hot,
        multiple=True,
        metavar="NAME=A,B,C",
        help="Predict a class that is spelt by the 0/1 columns A, B and C.",
    ),
    click.option("--groups", metavar="COLUMN", help="Keep samples with one value here on one side of a split."),
    click.option("--no-groups", is_flag=True, help="Take samples that share an id or a label's row as independent."),
    _columns("--covariate", "--covariates", "covariates", help="An ordinary predictor. May be repeated."),
    _columns("--categorical", help="A covariate whose numbers are only codes. May be repeated."),
)
task = click.option(
    "--task", type=click.Choice(["regression", "classification"]), help="By default, judged from the target."
)
patch = click.option(
    "--patch",
    type=click.IntRange(1),
    metavar="PIXELS",
    help="The odd side of the square around a scene's pixel.  [default: 5]",
)
objects = click.option(
    "--objects",
    is_flag=False,
    flag_value="",
    # Alone it is a flag, and otherwise it names a file.
    callback=lambda context, option, text: text is not None and (not text or FILE.convert(text, option, context)),
    metavar="[FILE]",
    help="Take a sample for each polygon of --labels. Or name polygons or an image of object numbers, with a table "
    "as --labels. Put it after DATA.",
)
lamp = _together(
    click.option("--white", type=FILE, help="A white reference for all cubes.  [default: each one's own]"),
    click.option("--dark", type=FILE, help="A dark reference for all cubes.  [default: each one's own]"),
    click.option(
        "--no-calibration", "calibrate", flag_value=False, default=True, help="Keep counts, despite references."
    ),
)
files = _together(
    click.option("--variable", metavar="NAME", help="The array to read from files that hold several."),
    click.option("--pattern", metavar="GLOB", help="Which files of a folder are samples, like '**/*_T1w.nii.gz'."),
    click.option(
        "--band-axis",
        type=int,
        metavar="AXIS",
        help="The stored axis of the bands in a TIFF stack or a plain array, from 0.",
    ),
)
interpolate = click.option(
    "--interpolate", is_flag=True, help="Bridge gaps, and bring other wavelengths onto the model's."
)
steps = _together(
    click.option("--bands", metavar="RANGES", help="The bands to keep, like 1-100,120, 450-900nm or 600-1800cm-1."),
    click.option(
        "--fill", type=_fill, metavar="NUMBER|mean", help="What replaces missing values. By default they are refused."
    ),
    click.option(
        "--preprocess",
        type=_preprocess,
        metavar="STEPS",
        help="Steps for each spectrum: absorbance, snv, msc, savgol:WINDOW:ORDER:DERIVATIVE. Like snv,savgol:11:2:1.",
    ),
    click.option(
        "--mask",
        type=_mask,
        metavar="RULE",
        help="Which pixels are the object: nonzero, '800nm>0.2', 'nd(800nm,670nm)>0.4', or images like '*_mask.png'.",
    ),
    click.option(
        "--pool",
        type=whole_numbers,
        metavar="ROWSxCOLUMNS",
        help="Take the means of a grid over each object. 1x1 is its mean spectrum.",
    ),
    click.option("--size", type=whole_numbers, metavar="ROWSxCOLUMNS", help="Resize every cube to this."),
    click.option("--standardize", is_flag=True, help="Give each band mean 0 and variance 1."),
    interpolate,
    files,
    patch,
    objects,
    lamp,
)
nonneg = _together(
    click.option("--nonneg", is_flag=True, help="Keep every factor nonnegative."),
    click.option(
        "--nonneg-modes",
        type=_yes_or_no,
        metavar="YES,NO",
        help="Whether to keep each mode's factor nonnegative, like yes,yes,no.",
    ),
)
keep_rows = click.option(
    "--keep-rows",
    is_flag=True,
    help="Also save each training sample's target and held-out prediction, and a scene's map or a few masked cubes. "
    "Do not pass such a file on.",
)
tables = click.option(
    "--csv",
    "tables",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Also write the coefficients, factors and loadings here as CSV. From fit, the held-out predictions too.",
)
memory = click.option(
    "--memory",
    type=parse_bytes,
    metavar="SIZE",
    help="The memory budget. Larger data stays on disk, and a fit streams data of over half of it.  [default: 1GB]",
)
running = _together(
    memory,
    click.option("--devices", type=devices, metavar="COUNT|all", help="Share the samples among JAX devices."),
    click.option(
        "--seed",
        type=click.IntRange(0, 2**32 - 1),
        default=0,
        metavar="NUMBER",
        help="Seeds the splits and the starts.  [default: 0]",
    ),
)


def nonneg_per_mode(everywhere: bool, modes: list[bool] | None, count: int) -> bool | list[bool]:
    if modes is None:
        return everywhere
    if everywhere:
        raise ValueError("Give --nonneg for every mode or --nonneg-modes for some, but not both.")
    if len(modes) != count:
        raise ValueError(f"--nonneg-modes has {len(modes)} values, but a sample has {count} modes.")
    return modes
