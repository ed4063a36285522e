"""Distances computed on the paper's own data in full, against its Table 2. Nothing is timed."""

import time

import numpy as np

from benchmarks import paper_numbers
from benchmarks.harness import Bench, Row
from benchmarks.tables import Page, rounded, table, times, verdict
from benchmarks.traces import ALGORITHMS, MAX_ITER, paper_tree, plain_start
from dask_covermeans import CoverTree, KMeans

_DATA = ("covtype", "kdd04_bio")
_METHODS = ("Cover-means", "Shallot", "Hybrid")
_K = 100
_SLACK = 1.5
_BUDGET_SECONDS = 50

_METHOD = f"""\
covtype and kdd04_bio are the paper's own data. These are all their rows at k={_K}, from plain
k-means++ starts until no label changes, on a tree with the paper's parameters. The figure is
`n_distances_` over Lloyd's n·k per iteration, summed over as many of the paper's 10 starts as the
time budget allows. The target is at most {_SLACK} times the paper's figure.

Expect gaps in both directions. The starts are not the paper's, and a run that converges early
spreads its costly first iterations over fewer cheap ones: see the range over the starts. Our
count includes the distances between centres. Our tree drops a centre by a bisector test, which is
tighter than the paper's triangle inequalities, and our Shallot charges a bound only with
the movement of centres near enough to matter."""


def run(bench: Bench) -> None:
    """Measure a row for each data set, which grows by one start at a time."""
    for name in bench.selected(_DATA):
        points = bench.load(name)
        tree = paper_tree(points)
        deadline = time.perf_counter() + _BUDGET_SECONDS
        starts = []
        for seed in range(2 if bench.quick else 10):
            starts.append(_count(tree, plain_start(points, _K, seed)))
            bench.save({"data": name}, n_rows=len(points), n_starts=len(starts), starts=starts)
            if time.perf_counter() > deadline and not bench.thorough:
                break


def _count(tree: CoverTree, centers: np.ndarray) -> Row:
    options: Row = {"init": centers, "tol": 0, "max_iter": MAX_ITER}
    models = {
        name: KMeans(_K, algorithm=ALGORITHMS[name], **options).fit(tree) for name in _METHODS
    }
    first, *others = models.values()
    for model in others:
        if model.n_iter_ != first.n_iter_ or not np.array_equal(model.labels_, first.labels_):
            raise RuntimeError(f"{model.algorithm} and {first.algorithm} gave different results.")
    counts = {name: model.n_distances_ for name, model in models.items()}
    return {"n_iter": first.n_iter_, "Standard": tree.n_samples * _K * first.n_iter_} | counts


def report(rows: list[Row], page: Page) -> str:
    """The section of the page."""
    lines = [_line(row, method) for row in rows for method in _METHODS]
    header = [
        "data",
        "method",
        "starts",
        "mean iterations",
        "ours",
        "range",
        "paper",
        "ours / paper",
    ]
    return f"{_METHOD}\n\n{table(header, lines)}"


def _line(row: Row, method: str) -> list[object]:
    counts, standard, n_iter = (
        np.array([start[name] for start in row["starts"]])
        for name in (method, "Standard", "n_iter")
    )
    ours, each = counts.sum() / standard.sum(), counts / standard
    paper = paper_numbers.lookup(paper_numbers.DISTANCES, method, row["data"])
    assert paper is not None
    return [
        row["data"],
        method,
        len(counts),
        f"{n_iter.mean():.0f}",
        rounded(ours, 2),
        f"{rounded(each.min(), 2)} to {rounded(each.max(), 2)}",
        f"{paper:.3f}",
        f"{times(ours / paper)} ({verdict(ours <= _SLACK * paper)})",
    ]
