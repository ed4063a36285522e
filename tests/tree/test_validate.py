import numpy as np
import pytest

from dask_covermeans import CoverTree
from dask_covermeans.tree import validate
from tests.tree.trees import clustered


@pytest.fixture(scope="module")
def tree():
    return CoverTree.build(clustered(400, 3), sample_weight=np.arange(1.0, 401), leaf_size=8)


def altered(tree, name, index, value):
    array = getattr(tree._tree.arrays, name).copy()
    array[index] = value
    return CoverTree(tree._tree.arrays._replace(**{name: array}), tree._tree.origin)


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [
        ("radius", 0.999999, "radius"),
        ("radius", 1.000001, "radius"),
        ("parent_distance", 0.999999, "parent distance"),
        ("point_distance", 0.99999, "point's distance"),
        ("point_distance", 1.00001, "point's distance"),
        ("weights", -1, "weight"),
        ("weights", 1.0001, "sum or weight"),
        ("sums", 1.000001, "sum or weight"),
        ("scatter", 1.000001, "scatter"),
        ("points", 1.0001, "damaged"),
        ("routing", 1.0001, "damaged"),
    ],
)
def test_a_slightly_wrong_value_is_found_anywhere(tree, name, factor, message):
    array = getattr(tree._tree.arrays, name)
    nonzero = np.flatnonzero(abs(array).reshape(len(array), -1).max(axis=1) > 1e-9)
    for index in nonzero[[0, 1, len(nonzero) // 2, -1]]:
        with pytest.raises(ValueError, match=message):
            altered(tree, name, index, array[index] * factor).validate()
        with pytest.raises(ValueError, match="damaged"):
            altered(tree, name, index, np.nan).validate()


@pytest.mark.parametrize("name", ["start", "stop", "end"])
def test_any_wrong_index_is_an_error_and_no_crash(tree, name):
    for node, right in enumerate(getattr(tree._tree.arrays, name)):
        for wrong in {-(2**62), -1, 0, node, right - 1, right + 1, 2**62} - {right}:
            with pytest.raises(ValueError, match="damaged"):
                altered(tree, name, node, wrong).validate()


@pytest.mark.parametrize("rows_per_pass", [64, 2**20])
def test_each_row_must_appear_once(tree, monkeypatch, rows_per_pass):
    monkeypatch.setattr(validate, "ROWS_PER_PASS", rows_per_pass)
    tree.validate()
    for row, message in [(399, "399 appears twice"), (400, "400 does not"), (-1, "-1 does not")]:
        with pytest.raises(ValueError, match=message):
            altered(tree, "rows", 7, row).validate()
