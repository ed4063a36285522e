"""Time our fit on every row of the speed suite, here and in another checkout, in turns."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness.bench import Bench, counts, names
from benchmarks.harness.results import REPOSITORY
from benchmarks.suites import speed

Fitter = Callable[[], tuple[float, str]]  # seconds, and a digest of the labels

_N_ROUNDS = 3
_SHORT_SECONDS = 1.0
_NOISE = 1.1


def main() -> int:
    """Fails if a row is slower here beyond noise, or has other labels."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.checkouts", description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", type=names, default=(), metavar="NAME,...")
    parser.add_argument("-k", type=counts, default=(), metavar="K,...")
    options = parser.parse_args()
    bench = Bench(Path(), options.data, options.quick, only=options.only, ks=options.k)
    n_worse = 0
    with (
        tempfile.TemporaryDirectory() as folder,
        _worker(REPOSITORY, folder) as here,
        _worker(options.other.resolve(), folder) as there,
    ):
        print(f"{'data':16}{'k':>5}{'here':>9}{'other':>9}{'ratio':>7}")
        for name, k in speed.cases(bench):
            points = bench.load(name)
            np.save(f"{folder}/points.npy", points)
            np.save(f"{folder}/centers.npy", speed.initial_centers(points, k))
            ours, theirs, same = _race(here, there)
            notes = ["slower"] * (ours > _NOISE * theirs) + ["other labels"] * (not same)
            n_worse += bool(notes)
            print(f"{name:16}{k:5}{ours:9.3f}{theirs:9.3f}{ours / theirs:7.2f}", *notes, flush=True)
    return int(n_worse > 0)


def _race(here: Fitter, there: Fitter) -> tuple[float, float, bool]:
    """The least seconds of each. A long row is repeated only while it looks slower here."""
    ours = theirs = float("inf")
    for _ in range(_N_ROUNDS):
        (first, our_labels), (second, their_labels) = here(), there()
        ours, theirs = min(ours, first), min(theirs, second)
        if _SHORT_SECONDS < ours < theirs:
            break
    return ours, theirs, our_labels == their_labels


@contextmanager
def _worker(checkout: Path, folder: str) -> Iterator[Fitter]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True) as process:
        assert process.stdout is not None
        answers = map(json.loads, process.stdout)
        if not Path(found := next(answers)).is_relative_to(checkout):
            raise SystemExit(f"{checkout} holds no dask_covermeans; Python found {found}.")

        def fit() -> tuple[float, str]:
            print(json.dumps([folder, speed.MAX_ITER]), file=process.stdin, flush=True)
            return next(answers)

        yield fit


if __name__ == "__main__":
    sys.exit(main())
