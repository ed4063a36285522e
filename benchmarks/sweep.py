"""A sweep on a cluster: its speed, its scaling, and a tree larger than the workers' memory."""

from benchmarks import sweep_memory, sweep_speed
from benchmarks.harness import Bench, Row
from benchmarks.tables import Page

_PARTS = {"sweep_speed": sweep_speed, "sweep_memory": sweep_memory}


def run(bench: Bench) -> None:
    """Measure both parts, or the one that ``--only`` names."""
    for name in bench.selected(_PARTS):
        _PARTS[name].run(bench)


def report(rows: list[Row], page: Page) -> str:
    """The sections of the parts that have been measured."""
    return "\n\n".join(section for part in _PARTS.values() for section in part.report(rows))
