"""Data and checks that the tree's tests share."""

import numpy as np

LEAST_MEMORY = "16MB"


def clustered(n_rows, n_features=2, seed=0):
    rng = np.random.default_rng(seed)
    centers = 20 * rng.normal(size=(12, n_features))
    return centers[rng.integers(12, size=n_rows)] + rng.normal(size=(n_rows, n_features))


def assert_same_tree(first, second):
    for name, array in first._tree.arrays._asdict().items():
        other = getattr(second._tree.arrays, name)
        assert (array.dtype, array.shape) == (other.dtype, other.shape), name
        assert array.tobytes() == other.tobytes(), name
    assert first._tree.fingerprint == second._tree.fingerprint


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def flip_byte(file, position):
    data = bytearray(file.read_bytes())
    data[position] ^= 0x10
    file.write_bytes(data)
