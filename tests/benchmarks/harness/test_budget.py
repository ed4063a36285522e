import numpy as np
import pytest

from benchmarks.harness.budget import extrapolate
from benchmarks.harness.contenders import Fit, Problem


def test_extrapolation_from_a_sample_finds_the_time_of_a_steady_method():
    sizes = []

    def steady(problem):
        sizes.append(len(problem.points))
        seconds = len(problem.points) * (3 + 2 * problem.max_iter)
        return Fit(problem.centers, None, problem.max_iter, seconds)

    points = np.zeros((100_000, 2))
    timing = extrapolate(steady, Problem(points, points[:2000], 50), 50)

    assert max(sizes) < len(points)
    assert timing.seconds == pytest.approx(len(points) * (3 + 2 * 50))
