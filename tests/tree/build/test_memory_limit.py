"""Resident memory, measured in a process of its own: this file, run as a script."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.memory_meters import watch_memory
from dask_covermeans import CoverTree, KMeans
from dask_covermeans.tree.input_order import to_input_order
from tests.tree.trees import clustered

LIMIT = 16_000_000


def growth_of_each_stage(file, leaf_size):
    growth = watch_memory()
    tree = CoverTree.build(np.load(file, mmap_mode="r"), memory_limit=LIMIT, leaf_size=leaf_size)
    stages = {"build": growth()}
    growth = watch_memory()
    to_input_order(tree._tree, tree._tree.arrays.points, fill=0, memory_limit=LIMIT, lazy=True)
    stages["input order"] = growth()
    growth = watch_memory()
    KMeans(12, max_iter=3, random_state=0, memory_limit=2 * LIMIT).fit(tree)
    return stages | {"fit, against twice the limit": growth() // 2}


@pytest.mark.skipif(sys.platform != "linux", reason="needs the exact high-water mark")
def test_growth_stays_within_the_least_limit(tmp_path, pytestconfig):
    for name, shape in [("small", (200_000, 2)), ("tall", (1_500_000, 2)), ("wide", (20_000, 200))]:
        np.save(tmp_path / name, clustered(*shape))
    command = [sys.executable, "-m", "tests.tree.build.test_memory_limit", tmp_path]
    growths = json.loads(subprocess.check_output(command, cwd=pytestconfig.rootpath))
    assert len(growths) == 3
    for case, stages in growths.items():
        assert 0 < max(stages.values()) <= LIMIT, (case, stages)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in ("small.npy", "wide.npy"):  # imports and kernels are the idle process
        growth_of_each_stage(folder / name, 100)
    cases = [("tall.npy", 100), ("wide.npy", 100), ("small.npy", 1)]
    print(json.dumps({name: growth_of_each_stage(folder / name, leaf) for name, leaf in cases}))
