"""One look for every progress bar."""

from tqdm import tqdm

_QUIET_SECONDS = 2


def progress_bar(title: str, total: int | None, shown: bool, unit: str = "step") -> tqdm:
    """A bar on standard error that appears only once a run has proved long."""
    return tqdm(
        desc=title, total=total, unit=unit, disable=not shown, delay=_QUIET_SECONDS, leave=False
    )
