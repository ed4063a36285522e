"""A column of vectors as the features."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from dask_covermeans.inputs.reader import InputWarning
from dask_covermeans.inputs.source import open_source
from tests.inputs.reading import read

X = np.random.default_rng(0).random((40, 4), "f4")
F4 = pa.float32()
pytestmark = pytest.mark.filterwarnings("ignore::dask_covermeans.inputs.reader.InputWarning")


def dask_frame(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=3)


CONTAINERS = {
    "parquet": lambda table, path: path,
    "arrow": lambda table, path: table,
    "dataset": lambda table, path: pyarrow.dataset.dataset(path),
    "stream": lambda table, path: table.to_reader(7),
    "pandas": lambda table, path: table.to_pandas(),
    "pandas on arrow": lambda table, path: table.to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda table, path: dd.read_parquet(path),
    "dask from pandas": lambda table, path: dask_frame(table.to_pandas()),
}


@pytest.fixture(params=CONTAINERS)
def held(request, tmp_path):
    def hold(**columns):
        pq.write_table(table := pa.table(columns), path := tmp_path / "e.parquet", 15)
        return CONTAINERS[request.param](table, path)

    return hold


@pytest.mark.parametrize("kind", [pa.list_(F4), pa.large_list(F4), pa.list_(F4, 4)])
def test_a_lone_vector_is_taken_and_an_id_is_not(held, kind):
    with pytest.warns(InputWarning, match="left out id"):
        points, *_ = read(held(id=range(40), e=pa.array(X.tolist(), kind), text=["a"] * 40), 200)
    assert_array_equal(points, X, strict=True)


def test_other_list_types_and_bare_columns():
    lists = [pa.array(X.tolist(), kind(F4)) for kind in (pa.list_view, pa.large_list_view)]
    series = pd.Series(list(X))
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(40, 2, 2))
    for column in (*lists, tensors, series, series.to_numpy(), dask_frame(series)):
        assert_array_equal(read(column, 200)[0], X, strict=True)
    halves = pa.FixedSizeListArray.from_arrays(X.astype("f2").ravel(), 4)
    assert open_source(halves).stored_dtype == np.float16
    assert_array_equal(read(halves[5:])[0], X.astype("f2")[5:])


def test_beside_floats_a_vector_must_be_asked_for(held):
    columns = {"score": X[:, 0], "e": list(X)}
    with pytest.warns(InputWarning, match=r"left out e \(vectors\).*columns="):
        assert open_source(held(**columns)).feature_names == ["score"]
    assert_array_equal(read(held(**columns), columns="e")[0], X)
    assert_array_equal(read(held(**columns), columns=["e", "score"])[0], X[:, [0, 1, 2, 3, 0]])
    with pytest.raises(ValueError, match="several columns of vectors: a, b"):
        read(held(a=list(X), b=list(X)))


def test_ragged_and_null_vectors_are_located(held):
    vectors = X.tolist()
    vectors[0] = vectors[33] = None
    assert read(held(e=vectors), 200, nan_policy="omit")[2].tolist() == [
        *range(1, 33),
        *range(34, 40),
    ]
    vectors[0] = X[0].tolist()
    with pytest.raises(ValueError, match=r"(?i)row 33\b.*nan_policy"):
        read(held(e=vectors), 200)
    vectors[33] = [1.0]
    with pytest.raises(
        ValueError, match=r"(?i)row 33\b.*column e .* 1 values, but the first has 4"
    ):
        read(held(e=vectors), 200)


def test_columns_that_cannot_be_meant():
    frame = pd.DataFrame(X, columns=list("abcd"))
    for data, columns, message in [
        (X, ["a"], "the input is an array"),
        (frame, [1], "no column 1"),
        (frame, [], "empty"),
        (frame, {"a", "b"}, "no order"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(data, columns=columns)
    assert_array_equal(read(pd.DataFrame(X), columns=[2, 0])[0], X[:, [2, 0]])
