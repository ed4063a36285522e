"""The tables of the refine suite."""

from benchmarks.harness.results import Row, find, select
from benchmarks.page.markdown import Page, by_k_and_data, mean, seconds, table, times

_METHOD = """\
`KMeans(k, refine=True)` against `KMeans(k, n_init=10)`, on one core and on a tree that is already
built. Figures are means over the seeds. A negative difference in inertia is a better clustering."""

_BKMEANS = """\
The `bkmeans` package is Fritzke's own Breathing K-Means, here with its defaults and one seed. It
was tried only on the cheapest rows."""


def report(rows: list[Row], page: Page) -> str:
    ours = by_k_and_data(select(rows, method="ours"))
    header = ["data", "k", "seeds", "n_init=10", "refine=True", "time / restarts"]
    parts = [_METHOD, table([*header, "inertia against restarts"], map(_line, ours))]
    theirs = [
        _bkmeans_line(peer, row)
        for row in ours
        if (peer := find(rows, method="bkmeans", data=row["data"], k=row["k"]))
    ]
    if theirs:
        parts += [_BKMEANS, table(["data", "k", "bkmeans", "inertia against restarts"], theirs)]
    return "\n\n".join(parts)


def _excess(inertia: float, row: Row) -> str:
    return f"{inertia / mean(row['restarts'], 'inertia') - 1:+.2%}"


def _line(row: Row) -> list[object]:
    restarts, refined = (mean(row[method], "seconds") for method in ("restarts", "refine"))
    return [
        *(row["data"], row["k"], row["n_seeds"]),
        *(seconds(restarts), seconds(refined), times(refined / restarts)),
        _excess(mean(row["refine"], "inertia"), row),
    ]


def _bkmeans_line(peer: Row, row: Row) -> list[object]:
    if "inertia" not in peer:
        return [row["data"], row["k"], f"> {seconds(peer['seconds'])}", "stopped"]
    return [row["data"], row["k"], seconds(peer["seconds"]), _excess(peer["inertia"], row)]
