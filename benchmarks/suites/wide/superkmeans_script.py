"""Times SuperKMeans. It is a script, so that it can run in an environment of its own."""

import json
import sys
import time

import numpy as np

if __name__ == "__main__":
    from superkmeans import SuperKMeans

    folder, k, n_iter = json.loads(sys.argv[1])
    points = np.load(f"{folder}/points.npy")
    model = SuperKMeans(
        k,
        points.shape[1],
        iters=n_iter,
        hierarchical=False,
        sampling_fraction=1.0,
        max_points_per_cluster=len(points),
        early_termination=False,
        n_threads=1,
    )
    start = time.perf_counter()
    centers = model.train(points)
    np.savez(f"{folder}/fit.npz", centers=centers, seconds=time.perf_counter() - start)
