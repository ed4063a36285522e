"""Sweeps. `--only` takes the cases many_runs, silhouette and large_tree."""

from benchmarks.harness.bench import Bench
from benchmarks.suites.sweep import large_tree, many_runs, silhouette

_CASES = {"silhouette": silhouette, "many_runs": many_runs, "large_tree": large_tree}


def run(bench: Bench) -> None:
    for name in bench.selected(_CASES):
        _CASES[name].run(bench)
