"""The whole fit from given centres, against other libraries and our own fixed algorithms."""

import math
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import psutil
from sklearn.cluster import kmeans_plusplus
from sklearn.exceptions import ConvergenceWarning

from benchmarks.budget import Timing, extrapolate, measure, race_elkan
from benchmarks.contenders import FITTERS, FIXED, SKLEARN, Fit, Problem
from benchmarks.datasets import REAL_SHAPES, sample
from benchmarks.harness import Bench, Row
from benchmarks.speed_report import TARGETS, report
from dask_covermeans.kmeans.distances import squared_distances_to
from dask_covermeans.kmeans.nearest import nearest_centers

__all__ = ["report", "run"]

_PEERS = ("pyfuel", "dask-ml", "faiss")
_METHODS = ("auto", "sklearn", *_PEERS, "fixed", *FIXED)
_MAX_ITER = 100
_SHORT_SECONDS, _LONG_SECONDS = 2.0, 60.0
_NEAR_TIE = 0.9
# When to stop a method that cannot be extrapolated: (times auto's time, but not before seconds).
_PYFUEL_PATIENCE = (2.0, 3.0)
_FIXED_PATIENCE = (1.2, 0.5)
_SEEDING_ROWS = 20_000
_SEEDING_VALUES = 4_000_000
_TRIAL_ROWS, _TRIAL_K, _TRIAL_ITERATIONS = 2_000, 20, 10
_TRIAL_SECONDS = 30


def run(bench: Bench) -> None:
    """Measure one row of results for each data set, k and method."""
    if unknown := set(bench.methods) - set(_METHODS):
        raise ValueError(f"No method named {unknown.pop()!r}; choose from {', '.join(_METHODS)}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a probe's sample may empty a cluster
        for name, k in _cases(bench):
            points = bench.load(name)
            problem = Problem(points, _initial_centers(points, k), _MAX_ITER)
            _Contest(bench, name, problem, _trial(points)).run()


def _cases(bench: Bench) -> Iterator[tuple[str, int]]:
    """The longest come last, so that a run that is cut short has most of the rows."""
    for k in bench.ks or ((100, 8) if bench.quick else (100, 8, 1000)):
        with_noise = k < 1000 or bench.thorough or "uniform" in bench.only
        names = [*REAL_SHAPES, "uniform"] if with_noise else [*REAL_SHAPES]
        for name in bench.selected(reversed(names)):
            yield name, k


def _initial_centers(points: np.ndarray, k: int) -> np.ndarray:
    n_rows = max(k, min(_SEEDING_ROWS, _SEEDING_VALUES // points.shape[1]))
    return kmeans_plusplus(sample(points, n_rows), k, random_state=0)[0]


def _trial(points: np.ndarray) -> Problem:
    """A small problem. It warms a method up, and checks one that is not run to its end."""
    points = sample(points, _TRIAL_ROWS)
    return Problem(points, _initial_centers(points, _TRIAL_K), _TRIAL_ITERATIONS)


@dataclass
class _Contest:
    """All methods on one problem. "auto" goes first: it sets the pace and the result to match."""

    bench: Bench
    name: str
    problem: Problem
    trial: Problem
    trial_fits: dict[str, Fit] = field(default_factory=dict)

    def run(self) -> None:
        self._warm_up("auto")
        self.auto = measure(FITTERS["auto"], self.problem)
        assert self.auto.fit is not None
        self.reference = self.auto.fit
        self._save("auto", self.auto)
        for method in self._methods():
            try:
                if method == "sklearn":
                    self._time_sklearn()
                else:
                    self._warm_up(method)
                    self._save(method, self._time(method))
            except Exception as error:  # the other cells are too costly to lose
                traceback.print_exc()
                for cell in SKLEARN if method == "sklearn" else (method,):
                    self.bench.save(self._key(cell), kind="failed", error=type(error).__name__)

    def _methods(self) -> list[str]:
        methods = ["sklearn"]
        if (self.name, len(self.problem.centers)) in TARGETS:
            methods += [*_PEERS, *FIXED]
        wanted = self.bench.methods or methods
        return [name for name in methods if name in wanted or (name in FIXED and "fixed" in wanted)]

    @property
    def _short(self) -> float:
        return math.inf if self.bench.thorough else _SHORT_SECONDS

    def _time(self, method: str) -> Timing:
        fitter = FITTERS[method]
        if method in FIXED:
            return measure(fitter, self.problem, limit=self._limit(*_FIXED_PATIENCE))
        if method == "pyfuel":
            limit = self._limit(*_PYFUEL_PATIENCE)
            return measure(fitter, self.problem, repeat_below=self._short, limit=limit)
        # dask-ml and faiss do not stop when the labels settle, so they are told when that is.
        problem = self.problem._replace(max_iter=self.reference.n_iter)
        estimate = extrapolate(fitter, problem, problem.max_iter)
        if estimate.seconds > self._short:
            return estimate
        return measure(fitter, problem, repeat_below=self._short)

    def _time_sklearn(self) -> None:
        """Estimate Lloyd, race Elkan against that, and run Lloyd unless Elkan was as fast."""
        self._warm_up("sklearn-lloyd")
        self._warm_up("sklearn-elkan")
        n_iter = self.reference.n_iter
        # The headline ratio may hang on this estimate, so its probes are repeated.
        lloyd = estimate = extrapolate(FITTERS["sklearn-lloyd"], self.problem, n_iter, repeat=True)
        elkan_time = math.inf
        bounds_bytes = 8 * len(self.problem.points) * len(self.problem.centers)
        if bounds_bytes > 0.8 * psutil.virtual_memory().available:
            self.bench.save(self._key("sklearn-elkan"), kind="too large", bytes=bounds_bytes)
        else:
            # In a near tie both would run to the end, which only shorter runs can afford.
            to_beat = estimate.seconds * (_NEAR_TIE if estimate.seconds > _LONG_SECONDS else 1)
            elkan = race_elkan(self.problem, n_iter, max(to_beat, self._short), self._short)
            self._save("sklearn-elkan", elkan)
            elkan_time = elkan.seconds if elkan.kind == "measured" else math.inf
        if estimate.seconds < max(self._short, _NEAR_TIE * elkan_time):
            lloyd = measure(FITTERS["sklearn-lloyd"], self.problem, repeat_below=self._short)
        self._save("sklearn-lloyd", lloyd, estimate=estimate.seconds)

    def _limit(self, factor: float, least_seconds: float) -> float:
        return math.inf if self.bench.thorough else max(factor * self.auto.seconds, least_seconds)

    def _warm_up(self, method: str) -> None:
        # pyfuel starts a thread that a later fork would lack, so it only ever runs in a fork.
        limit = self._limit(0, _TRIAL_SECONDS) if method == "pyfuel" else math.inf
        fit = measure(FITTERS[method], self.trial, repeat_below=0, limit=limit).fit
        if fit is None:
            raise TimeoutError(f"{method} did not finish its trial.")
        self.trial_fits[method] = fit

    def _key(self, method: str) -> Row:
        return {"data": self.name, "k": len(self.problem.centers), "method": method}

    def _save(self, method: str, timing: Timing, **extra: float) -> None:
        if timing.fit is not None:
            check = _compare(self.problem.points, timing.fit, self.reference)
        else:
            check = _compare(self.trial.points, self.trial_fits[method], self.trial_fits["auto"])
        self.bench.save(
            self._key(method),
            kind=timing.kind,
            seconds=timing.seconds,
            runs=timing.runs,
            shape=self.problem.points.shape,
            n_iter=timing.fit and timing.fit.n_iter,
            **check,
            **extra,
        )


def _compare(points: np.ndarray, fit: Fit, reference: Fit) -> Row:
    """The share of equal labels, and the ratio of inertias that are recomputed in one way."""
    assert reference.labels is not None
    centers = np.ascontiguousarray(fit.centers)
    labels = nearest_centers(points, centers) if fit.labels is None else fit.labels
    inertia = squared_distances_to(points, centers, labels).sum()
    expected = squared_distances_to(points, reference.centers, reference.labels).sum()
    return {
        "equal_labels": np.mean(labels == reference.labels),
        "inertia_ratio": inertia / expected,
    }
