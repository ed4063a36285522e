"""Ways to time a k-means without waiting for all of a long run."""

import math
import statistics
import time
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import sklearn.cluster._kmeans

from benchmarks.harness.clock import timed_warm
from benchmarks.harness.contenders import FITTERS, Fit, Fitter, Problem
from benchmarks.harness.datasets import sample
from benchmarks.harness.results import Row

_N_RUNS = 3
_PROBE_ITERATIONS = (1, 4)
# A pass over n rows costs about n * k * (d + _PAIR_OVERHEAD); a probe's pass gets _PROBE_WORK.
_PAIR_OVERHEAD = 30
_PROBE_WORK = 2e9
_PROBE_ROWS_PER_CENTER = 4
_PROBE_REPEAT_SECONDS = 0.5  # a shorter probe is noisy
# Elkan's iterations get cheaper, so it is judged late, unless waiting for that is itself costly.
_ELKAN_LATE, _ELKAN_EARLY = 20, 5  # iterations
_ELKAN_COSTLY_SECONDS, _ELKAN_COSTLY_SHARE = 15, 0.12


@dataclass(frozen=True)
class Timing:
    """A duration and how it was found: "measured", "extrapolated" or "stopped" (a lower bound)."""

    kind: str
    seconds: float
    runs: tuple[float, ...] = ()
    fit: Fit | None = None

    def as_row(self) -> Row:
        n_iter = self.fit and self.fit.n_iter
        return {"kind": self.kind, "seconds": self.seconds, "runs": self.runs, "n_iter": n_iter}


def measure(fitter: Fitter, problem: Problem, *, repeat_below: float = math.inf) -> Timing:
    """The median of three runs, or one run if it is long."""
    durations: list[float] = []
    while not durations or (durations[0] < repeat_below and len(durations) < _N_RUNS):
        seconds, fit = timed_warm(lambda: fitter(problem))
        durations.append(fit.seconds or seconds)
    return Timing("measured", statistics.median(durations), tuple(durations), fit)


def extrapolate(fitter: Fitter, problem: Problem, n_iter: int) -> Timing:
    """The time of a method that spends the same on every row in every iteration."""
    n_rows, n_features = problem.points.shape
    k = len(problem.centers)
    affordable = int(_PROBE_WORK / (k * (n_features + _PAIR_OVERHEAD)))
    affordable *= 8 // problem.points.itemsize
    points = sample(problem.points, max(affordable, _PROBE_ROWS_PER_CENTER * k))
    probes = (Problem(points, problem.centers, max_iter) for max_iter in _PROBE_ITERATIONS)
    short, long = (measure(fitter, probe, repeat_below=_PROBE_REPEAT_SECONDS) for probe in probes)
    assert short.fit is not None and long.fit is not None
    extra_iterations = long.fit.n_iter - short.fit.n_iter
    per_iteration = long.seconds / long.fit.n_iter
    if extra_iterations > 0 and long.seconds > short.seconds:
        per_iteration = (long.seconds - short.seconds) / extra_iterations
    on_sample = short.seconds + per_iteration * (n_iter - short.fit.n_iter)
    return Timing("extrapolated", on_sample * n_rows / len(points))


def race_elkan(problem: Problem, n_iter: int, to_beat: float, repeat_below: float) -> Timing:
    """Time scikit-learn's Elkan, and give up once it is on course to take more than `to_beat`."""
    # scikit-learn has no callback, so the clock is read around its private iteration function.
    iterate = sklearn.cluster._kmeans.elkan_iter_chunked_dense
    costly = max(_ELKAN_COSTLY_SECONDS, _ELKAN_COSTLY_SHARE * to_beat)

    def watched_fit(problem: Problem) -> Fit:
        ticks = [time.perf_counter()]

        def watched_iteration(*args: Any, **kwargs: Any) -> None:
            iterate(*args, **kwargs)
            ticks.append(time.perf_counter())
            done, elapsed = len(ticks) - 1, ticks[-1] - ticks[0]
            if (_ELKAN_EARLY if elapsed > costly else _ELKAN_LATE) <= done < n_iter / 2:
                projected = elapsed + (n_iter - done) * np.diff(ticks[-4:]).min()
                if projected > to_beat:
                    raise _GaveUp(projected)

        name = "elkan_iter_chunked_dense"
        with mock.patch.object(sklearn.cluster._kmeans, name, watched_iteration):
            return FITTERS["sklearn-elkan"](problem)

    try:
        return measure(watched_fit, problem, repeat_below=repeat_below)
    except _GaveUp as gave_up:
        return Timing("extrapolated", gave_up.args[0])


class _GaveUp(Exception):
    """Carries the projected seconds out of a run."""
