"""The iteration loop that every strategy shares."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.progress import progress_bar
from ..tree.arrays import TreeArrays
from .assignment import CHANGES, DISTANCES, Assignment, Strategy, empty_assignment
from .options import RunOptions, RunResult
from .screening.sketch import choose_encoding
from .screening.survey import take_survey
from .seeding.choice import seed_centers
from .strategies.auto import Auto
from .strategies.cover_means import CoverMeans
from .strategies.group_bounds.strategy import GroupBounds
from .strategies.hybrid import Hybrid
from .strategies.lloyd import Lloyd
from .strategies.two_bounds import EXPONION, HAMERLY, SHALLOT, TwoBounds
from .update import cluster_means, mean_variance, summarize, update_centers
from .workspace import Workspace


class Step(NamedTuple):
    """One assignment. The next one overwrites ``labels``."""

    centers: np.ndarray
    labels: np.ndarray
    n_distances: int
    n_iter: int  # does not count a last assignment made only to match the final centres


def run_kmeans(tree: TreeArrays, options: RunOptions, seed: int) -> tuple[RunResult, np.ndarray]:
    """Seed, iterate, and return the result with its labels in tree order."""
    began = time.perf_counter()
    centers = seed_centers(tree, options, seed)
    seeded = time.perf_counter()
    workspace = Workspace(tree, options)
    state = empty_assignment(workspace, len(centers))
    try:
        with progress_bar("Iterating", options.max_iter, options.progress, "iterations") as bar:
            for step in _iterate(workspace, state, centers, options):  # noqa: B007 (the last is kept)
                bar.update(1)
        sizes, weights, inertia = summarize(workspace, step.labels, step.centers)
        means = cluster_means(workspace, state, step.centers)
    finally:
        workspace.release()
    result = RunResult(
        centers=step.centers,
        inertia=float(inertia.sum()),
        n_iter=step.n_iter,
        n_distances=step.n_distances,
        cluster_sizes=sizes,
        cluster_weights=weights,
        cluster_inertia=inertia,
        cluster_means=means,
        seed=seed,
        seconds=time.perf_counter() - began,
        seeding_seconds=seeded - began,
    )
    return result, step.labels


def iterate(tree: TreeArrays, centers: np.ndarray, options: RunOptions) -> Iterator[Step]:
    """Every assignment of a run from the given centres."""
    workspace, centers = Workspace(tree, options), np.array(centers, np.float64, order="C")
    return _iterate(workspace, empty_assignment(workspace, len(centers)), centers, options)


def label_points(tree: TreeArrays, centers: np.ndarray, options: RunOptions) -> np.ndarray:
    """The nearest centre of every point, in tree order."""
    workspace, centers = Workspace(tree, options), np.array(centers, np.float64, order="C")
    state = empty_assignment(workspace, len(centers))
    Auto(workspace, state, centers, only_once=True).assign(centers, np.full(len(centers), np.inf))
    workspace.release()
    return state.labels


def _iterate(
    workspace: Workspace, state: Assignment, centers: np.ndarray, options: RunOptions
) -> Iterator[Step]:
    strategy = _strategy(workspace, state, centers, options)
    threshold = options.tol * mean_variance(workspace) if options.tol else 0.0
    movement = np.full(len(centers), np.inf)
    for n_iter in range(1, options.max_iter + 1):
        state.counters[CHANGES] = 0
        strategy.assign(centers, movement)
        settled = state.counters[CHANGES] == 0
        yield Step(centers, state.labels, int(state.counters[DISTANCES]), n_iter)
        centers, movement, shift = update_centers(workspace, state, centers)
        state.counters[DISTANCES] += np.count_nonzero(movement)
        if options.verbose:
            print(f"Iteration {n_iter}: the centres moved by {shift:.6g} (summed squares).")
        if settled or shift <= threshold:
            break
    if movement.any():
        strategy.assign(centers, movement)
        yield Step(centers, state.labels, int(state.counters[DISTANCES]), n_iter)


def _strategy(
    workspace: Workspace, state: Assignment, centers: np.ndarray, options: RunOptions
) -> Strategy:
    match options.algorithm:
        case "auto":
            return Auto(workspace, state, centers)
        case "hybrid":
            return Hybrid(workspace, state, options.switch_iter)
        case "cover":
            return CoverMeans(workspace, state)
        case "elkan":
            encoding = choose_encoding(workspace, take_survey(workspace, centers), centers)
            return GroupBounds(workspace, state, 1, encoding)
        case "lloyd":
            return Lloyd(workspace, state)
    search = {"hamerly": HAMERLY, "exponion": EXPONION, "shallot": SHALLOT}[options.algorithm]
    return TwoBounds(workspace, state, search)
