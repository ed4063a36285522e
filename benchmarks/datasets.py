"""The data sets: real ones from a folder of ``NAME.npz`` files, or generated stand-ins."""

from pathlib import Path

import numpy as np

from dask_covermeans.cli import synthetic

REAL_SHAPES = {
    "japan_accidents": (995_463, 2),
    "gb_postcodes": (1_739_034, 2),
    "covtype": (581_012, 54),
    "aloi27": (49_534, 27),
    "kdd04_bio": (145_751, 74),
    "mnist784": (70_000, 784),
    "mnist_pca10": (70_000, 10),
    "mnist_pca30": (70_000, 30),
}
SHAPES = REAL_SHAPES | {"uniform": (200_000, 32), "traffic_like": (6_200_000, 2)}
_TRAFFIC_NOISE_DEGREES = 0.001
_QUICK_ROWS_2D = 20_000
_QUICK_ROWS = 2_000


def load(name: str, folder: Path | None, *, quick: bool = False) -> np.ndarray:
    """A data set as C-contiguous float64: a sample if `quick`, generated if there is no folder."""
    n_rows, n_features = SHAPES[name]
    if quick:
        n_rows = _QUICK_ROWS_2D if n_features == 2 else _QUICK_ROWS
    seed = list(SHAPES).index(name)
    if name == "uniform":
        return np.random.default_rng(0).random((n_rows, n_features))
    if name == "traffic_like":
        return traffic_like(folder, n_rows)
    if folder is not None:
        points = _read(folder, name)
        return np.ascontiguousarray(sample(points, n_rows) if quick else points, dtype=np.float64)
    if n_features == 2:
        return traffic_like(None, n_rows, seed)
    return _mixture(n_rows, n_features, seed)


def traffic_like(folder: Path | None, n_rows: int, seed: int = 0) -> np.ndarray:
    """Rows of japan_accidents drawn with replacement, plus noise. Generated without a folder."""
    if folder is None:
        return synthetic.traffic_like(n_rows, seed).compute(scheduler="synchronous")
    rng = np.random.default_rng(seed)
    accidents = _read(folder, "japan_accidents")
    drawn = accidents[rng.integers(len(accidents), size=n_rows)]
    return drawn + rng.normal(0, _TRAFFIC_NOISE_DEGREES, drawn.shape)


def sample(points: np.ndarray, n_rows: int) -> np.ndarray:
    """At most `n_rows` rows, drawn at random but always the same, in their original order."""
    if n_rows >= len(points):
        return points
    return points[np.sort(np.random.default_rng(0).choice(len(points), n_rows, replace=False))]


def _read(folder: Path, name: str) -> np.ndarray:
    with np.load(folder / f"{name}.npz") as archive:
        return archive["X"]


def _mixture(n_rows: int, n_features: int, seed: int) -> np.ndarray:
    """Overlapping Gaussians of unequal size, with the falling spectrum of measured features."""
    rng = np.random.default_rng(seed)
    n_components = 60
    means = rng.normal(0, 1.5, (n_components, n_features))
    component = rng.choice(n_components, n_rows, p=rng.dirichlet(np.ones(n_components)))
    points = rng.standard_normal((n_rows, n_features))
    points += means[component]
    points /= np.arange(1, n_features + 1) ** 0.7
    return points
