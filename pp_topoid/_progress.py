"""One look for every progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from pp_topoid._errors import check_flag

_QUIET_SECONDS = 2


def progress_bar(title: str, total: int | None, shown: bool, unit: str = "step") -> tqdm:
    """A bar on standard error that appears only once a run has proved long."""
    check_flag("progress", shown)
    return tqdm(
        desc=title, total=total, unit=unit, disable=not shown, delay=_QUIET_SECONDS, leave=False
    )


@contextmanager
def ticking(title: str, shown: bool, unit: str) -> Iterator[Callable[[str], None]]:
    """For a search of unknown length: a function to call each round, with the search's state."""
    with progress_bar(title, None, shown, f" {unit}") as bar:

        def tick(state: str) -> None:
            bar.set_postfix_str(state, refresh=False)
            bar.update()

        yield tick
