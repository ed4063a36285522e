from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_covermeans.inputs.reader import InputWarning
from tests.inputs.reading import open_table
from tests.inputs.reading import points_of as points


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, row_group_size=100)
    return path


def test_a_file_is_streamed_with_its_weights(tmp_path):
    x = np.arange(250, dtype=np.float32)
    table = open_table(write(tmp_path / "a.parquet", x=x, w=x / 3.0, y=-x), weights_column="W")
    assert (table.feature_names, table.shape[0], table.dtype) == (["x", "y"], 250, np.float32)
    batches, weights = map(list, table.pieces_with(None, 1000))
    assert max(map(len, batches)) < 100
    np.testing.assert_array_equal(np.concatenate(batches), np.c_[x, -x])
    np.testing.assert_array_equal(np.concatenate(weights), x / 3.0)


def test_types_keep_their_values(tmp_path):
    path = write(
        tmp_path / "a.parquet",
        count=[2**40 + 1, None],
        price=[Decimal("0.3"), Decimal("1.1")],
        flag=[True, False],
    )
    table = open_table(path, columns=["count", "price", "flag"])
    np.testing.assert_array_equal(points(table), [[2**40 + 1, 0.3, 1], [np.nan, 1.1, 0]])


def test_text_and_the_pandas_index_are_left_out_with_a_note(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "name": list("abc")}, index=[7, 1, 30])
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.warns(InputWarning, match="name .*string.*an index"):
        assert open_table(tmp_path / "a.parquet").feature_names == ["x"]
    with pytest.raises(ValueError, match=r"'name' holds .*string, not numbers"):
        open_table(tmp_path / "a.parquet", columns=["name"])


def test_a_folder_is_read_in_natural_order_and_by_name(tmp_path):
    write(tmp_path / "part.10.parquet", y=[6.1], x=[5.0])
    write(tmp_path / "part.2.parquet", x=np.float32([1, 3]), y=np.float32([2, 4]))
    write(tmp_path / "_temporary" / "part.0.parquet", x=[9.0], y=[9.0])
    (tmp_path / "_SUCCESS").touch()
    table = open_table(tmp_path)
    assert points(table).tolist() == [[1, 2], [3, 4], [5, 6.1]]
    origins = [(o["row"].tolist(), o["file"].tolist()) for o in table.origins(3)]
    assert origins == [([0, 1], ["part.2.parquet"] * 2), ([2], ["part.10.parquet"])]


def test_a_bad_file_in_a_folder_is_named_before_any_row_is_read(tmp_path):
    write(tmp_path / "1.parquet", x=[1.0])
    second = write(tmp_path / "2.parquet", z=[1.0])
    with pytest.raises(ValueError, match=r"2\.parquet has no columns named 'x'"):
        open_table(tmp_path)
    second.write_bytes(second.read_bytes()[:-5])
    with pytest.raises(ValueError, match=r"2\.parquet cannot be read as Parquet"):
        open_table(tmp_path)
