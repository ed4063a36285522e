"""A script that fits with whichever dask_covermeans it finds. It reads folders, one to a line."""

import hashlib
import json
import sys
import time

import numpy as np
from numba.core import event

import dask_covermeans

if __name__ == "__main__":
    print(json.dumps(dask_covermeans.__file__), flush=True)
    for line in sys.stdin:
        folder, max_iter = json.loads(line)
        points, centers = (np.load(f"{folder}/{name}.npy") for name in ("points", "centers"))
        model = dask_covermeans.KMeans(len(centers), init=centers, max_iter=max_iter, tol=0)
        for _ in range(2):  # a fit that compiled a kernel is made again
            with event.install_recorder("numba:compile") as compilations:
                start = time.perf_counter()
                model.fit(points)
                seconds = time.perf_counter() - start
            if not compilations.buffer:
                break
        print(json.dumps([seconds, hashlib.sha256(model.labels_).hexdigest()]), flush=True)
