"""The progress bar of a fit."""

import contextlib
from collections.abc import Callable, Iterator

from ..tune.jobs import Stage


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
