"""Markdown for the figures of a report."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass(frozen=True)
class Page:
    """The Markdown file that the reports are drawn into."""

    path: Path

    def image(self, figure: Figure, name: str, alt: str) -> str:
        """Save a figure beside the page and return the Markdown that shows it."""
        folder = self.path.parent / "images"
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=130, facecolor="white")
        return f"![{alt}](images/{name}.png)"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A table with its first column aligned left and the others right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, rule, *rows])


def rounded(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, never with an exponent."""
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{max(0, digits - 1 - magnitude)}f}"


def seconds(value: float) -> str:
    """A duration."""
    return f"{rounded(value)} s"


def times(ratio: float) -> str:
    """A ratio of two durations."""
    return rounded(ratio, 2 if ratio < 1 else 3) + TIMES


def verdict(met: bool) -> str:
    """Whether a target was met. Misses stand out."""
    return "met" if met else "**missed**"


def against(ratio: float, target: float) -> str:
    """A ratio beside the least that it should be."""
    return f"{times(ratio)} ({target:g}{TIMES}: {verdict(ratio >= target)})"
