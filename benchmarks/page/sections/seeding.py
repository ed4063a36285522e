"""The table of the seeding suite."""

from benchmarks.harness.results import Row
from benchmarks.page.markdown import Page, by_k_and_data, mean, seconds, table, times

_METHOD = """\
The whole `fit`, with 20 iterations and `tol=0`; wide data is float32. `"auto"` is the default, and
chooses between `"coreset"` and `"k-means++"`. Figures are means over the seeds. The last column is
the inertia with the row's `init` against that with exact `"k-means++"`."""


def report(rows: list[Row], page: Page) -> str:
    header = ["data", "k", "seeds", "init", "time", "over a fit from given centres"]
    header += ['time with "k-means++"', "inertia"]
    return f"{_METHOD}\n\n{table(header, map(_line, by_k_and_data(rows)))}"


def _line(row: Row) -> list[object]:
    chosen, exact = row["chosen"], row["exact"]
    return [
        *(row["data"], row["k"], row["n_seeds"], f'"{row["init"]}"'),
        seconds(mean(chosen, "seconds")),
        times(mean(chosen, "seconds") / row["given"]["seconds"]),
        seconds(mean(exact, "seconds")),
        f"{mean(chosen, 'inertia') / mean(exact, 'inertia') - 1:+.2%}",
    ]
