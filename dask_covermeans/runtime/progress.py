"""Progress bars."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Bar(Protocol):
    def update(self, count: int, /) -> object: ...


class _NoBar:
    def update(self, count: int = 1) -> None:
        pass


@contextmanager
def progress_bar(
    description: str, total: int | None, enabled: bool | None, unit: str = "rows", delay: float = 0
) -> Iterator[Bar]:
    """A bar with ``update(count)``. ``enabled=None`` shows it only on a terminal.

    With a ``delay``, it appears only if the work lasts that many seconds.
    """
    if enabled is None:
        enabled = sys.stderr is not None and sys.stderr.isatty()
    if not enabled:
        yield _NoBar()
        return
    from tqdm import tqdm

    with tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        unit_scale=unit == "rows",
        leave=False,
        delay=delay,
    ) as bar:
        yield bar
