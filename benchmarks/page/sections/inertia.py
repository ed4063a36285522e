"""The table of the inertia suite."""

import numpy as np

from benchmarks.harness.results import Row
from benchmarks.page.markdown import Page, by_k_and_data, table

_METHOD = """\
The mean inertia of `KMeans(k, random_state=seed)` on all rows. The standard error says how much of
a difference is the luck of the seeds. To save time, scikit-learn's side is its own
`kmeans_plusplus` followed by our exact iterations with the same stopping rule."""


def report(rows: list[Row], page: Page) -> str:
    header = ["data", "k", "seeds", "ours", "scikit-learn", "difference", "standard error"]
    return f"{_METHOD}\n\n{table(header, map(_line, by_k_and_data(rows)))}"


def _line(row: Row) -> list[object]:
    ours, theirs = np.array(row["ours"]), np.array(row["sklearn"])
    error = ""
    if len(ours) > 1:
        variance = (ours.var(ddof=1) + theirs.var(ddof=1)) / len(ours)
        error = f"{np.sqrt(variance) / theirs.mean():.2%}"
    means = [f"{ours.mean():.5g}", f"{theirs.mean():.5g}"]
    excess = f"{ours.mean() / theirs.mean() - 1:+.2%}"
    return [row["data"], row["k"], len(ours), *means, excess, error]
