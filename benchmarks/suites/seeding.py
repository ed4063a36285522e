"""What the default seeding adds to a short fit with many clusters, and what it costs in inertia."""

import numpy as np

from benchmarks.harness.bench import Bench
from benchmarks.harness.budget import measure
from benchmarks.harness.clock import timed_warm
from benchmarks.harness.contenders import FITTERS, Problem
from benchmarks.harness.datasets import WIDE, random_rows, sample
from benchmarks.harness.results import Row
from dask_covermeans import KMeans

MAX_ITER = 20
_INITS = dict.fromkeys(WIDE, "auto") | dict.fromkeys(("japan_accidents", "covtype"), "coreset")
_SHORT_SECONDS = 2.0


def run(bench: Bench) -> None:
    """Measure a row for each data set, which grows by one seed at a time."""
    for k in bench.chosen_ks(1000):
        for name in bench.selected(_INITS):
            points, init = bench.load_as_users_do(name), _INITS[name]
            _fit(sample(points, 4 * k), k, "coreset", 0)  # loads the kernels
            problem = Problem(points, random_rows(points, k), MAX_ITER)
            given = measure(FITTERS["auto"], problem, repeat_below=_SHORT_SECONDS).as_row()
            row: Row = {"init": init, "given": given, "chosen": [], "exact": []}
            for seed in bench.seeds(3):
                row["chosen"].append(_fit(points, k, init, seed))
                row["exact"].append(_fit(points, k, "k-means++", seed))
                bench.save({"data": name, "k": k}, n_seeds=seed + 1, **row)


def _fit(points: np.ndarray, k: int, init: str, seed: int) -> Row:
    model = KMeans(k, init=init, max_iter=MAX_ITER, tol=0, random_state=seed)
    return {"seconds": timed_warm(lambda: model.fit(points))[0], "inertia": model.inertia_}
