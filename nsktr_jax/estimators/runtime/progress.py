"""The progress bars of a fit and of reading."""

import contextlib
from collections.abc import Callable, Iterator

from ...solve import Stage


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[Callable[[Stage], None]]:
    """A bar on standard error. How long a search will be is not known, so its stages stand for fixed parts."""
    if not shown:
        yield lambda stage: None
        return
    from tqdm import tqdm

    with tqdm(
        total=100, bar_format="{percentage:3.0f}%|{bar:24}| {elapsed} {desc}", mininterval=0.3, miniters=0
    ) as bar:

        def report(stage: Stage) -> None:
            bar.set_description_str(stage.label, refresh=False)
            reached = max(bar.n, 100 * stage.fraction)
            bar.update(reached + 0.01 * max(min(100 * stage.fraction + 15, 99) - reached, 0) - bar.n)

        yield report
        bar.set_description_str("done", refresh=False)
        bar.update(100 - bar.n)


@contextlib.contextmanager
def counting_bar(label: str, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that draws a bar, once the work has taken a moment."""
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:24}| {elapsed} {desc} {n_fmt}/{total_fmt}"
    with tqdm(desc=label, bar_format=layout, total=1, delay=0.5, mininterval=0.3, disable=not shown) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance
