import dask.array as da
import numpy as np
import zarr
from scipy.spatial.distance import cdist

from benchmarks.suites.memory.baselines import check_labels, streamed_lloyd_pass

POINTS = np.random.default_rng(0).normal(size=(5000, 6)).astype(np.float32)
CENTERS = POINTS[:7].astype(float)
LABELS = cdist(POINTS, CENTERS).argmin(axis=1)


def test_the_streamed_pass_is_an_iteration_of_lloyd():
    means = [POINTS[label == LABELS].mean(axis=0) for label in range(len(CENTERS))]
    np.testing.assert_allclose(streamed_lloyd_pass(POINTS, CENTERS), means, atol=1e-5)


def test_the_label_check_counts_wrong_labels(tmp_path):
    labels = LABELS.copy()
    labels[[3, 4999]] += 1
    zarr.save_array(tmp_path / "labels.zarr", labels)

    found = check_labels(da.from_array(POINTS, (300, 6)), CENTERS, tmp_path / "labels.zarr")

    assert found == {"n_checked": 5000, "n_wrong": 2}
