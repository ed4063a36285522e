import numpy as np
import pandas as pd


def blobs(n_rows=1200, n_features=2, seed=0):
    """Four well-separated clusters."""
    rng = np.random.default_rng(seed)
    corners = np.zeros((4, n_features))
    corners[:, :2] = [[0, 0], [0, 20], [20, 0], [20, 20]]
    return corners[rng.integers(4, size=n_rows)] + rng.standard_normal((n_rows, n_features))


def assert_same_sweep(actual, expected):
    costs = ["seconds", "n_distances"]
    pd.testing.assert_frame_equal(
        actual.runs.drop(columns=costs), expected.runs.drop(columns=costs), check_exact=True
    )
    for key, run in expected._runs.items():
        np.testing.assert_array_equal(actual._runs[key].centers, run.centers)
