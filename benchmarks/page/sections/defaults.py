"""The table of the defaults suite."""

import statistics

from benchmarks.harness.results import Row
from benchmarks.page.markdown import Page, by_k_and_data, seconds, table, times

_METHOD = """\
`KMeans(k, random_state=seed).fit(X)` in both libraries, so each seeds for itself and stops at its
default `tol`. Times are medians over the seeds. The number of iterations depends on the seed, so a
ratio from one seed of scikit-learn is rough."""

_ESTIMATE = """
Where marked ≈, scikit-learn's seeding ran in full, and its iterations are extrapolated to the
number that Lloyd's algorithm needs from those seeds."""


def report(rows: list[Row], page: Page) -> str:
    header = ["data", "type", "k", "ours", "iterations", "scikit-learn", "iterations", "speed-up"]
    method = _METHOD + _ESTIMATE * any(row["extrapolated"] for row in rows)
    return f"{method}\n\n{table(header, map(_line, by_k_and_data(rows)))}"


def _line(row: Row) -> list[str]:
    line, medians = [row["data"], row["dtype"], row["k"]], []
    mark = "≈ " * row["extrapolated"]
    for runs, before in ((row["ours"], ""), (row["sklearn"], mark)):
        durations, iterations = zip(*runs, strict=True)
        medians.append(statistics.median(durations))
        line.append(before + seconds(medians[-1]) + " ¹" * (len(runs) == 1 and not before))
        line.append(", ".join(map(str, iterations)))
    return [*line, mark + times(medians[1] / medians[0])]
