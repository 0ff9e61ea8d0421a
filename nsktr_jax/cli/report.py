"""`nsktr report`."""

from pathlib import Path

import click

from ..data.disk.atomic import atomic_write
from ..estimators.saving.persistence import load
from ..report.record import Record
from . import model_tables, options
from .console import show
from .outputs import check_output


@click.command()
@click.argument("model", type=options.FILE)
@click.option("--out", type=options.OUTPUT, help="The page to write.  [default: MODEL, ending in .html]")
@options.tables
def report(model: Path, out: Path | None, tables: Path | None) -> None:
    """Write one HTML page with a model's scores, plots and settings.

    The page needs no other file and no network.

    \b
    Example:
      nsktr report model.npz --out report.html
    """
    from ..report.page import render  # matplotlib is too slow to load for --help

    estimator, out = load(model), out or model.with_suffix(".html")
    check_output(out, [model])
    model_tables.check_folder(tables, [model])
    page = render(estimator, model.name)
    with atomic_write(out) as file:
        file.write(page.encode(errors="backslashreplace"))
    show([("Saved", str(out))])
    if tables is not None:
        model_tables.write_model(tables, estimator, Record.of(estimator))
        show([("Tables", str(tables))])
