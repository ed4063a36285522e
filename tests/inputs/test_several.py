"""Many files or arrays as one input."""

import io

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal

from dask_covermeans.inputs.reader import InputWarning
from dask_covermeans.inputs.source import open_source
from tests.inputs.reading import read

X = np.random.default_rng(0).integers(99, size=(60, 3)).astype("f4")
PARTS = dict(zip((1, 2, 10), np.split(X, [10, 35]), strict=True))


def write(location, rows):
    frame = pd.DataFrame(rows, columns=list("abcd")[: rows.shape[1]])
    if location.endswith(".zarr"):
        return zarr.create_array(location.removeprefix("file://"), data=rows)
    np.save(npy := io.BytesIO(), rows)
    contents = {"npy": npy.getvalue, "csv": lambda: frame.to_csv(index=False).encode()}
    with fsspec.open(location, "wb") as file:
        file.write(contents.get(location.rpartition(".")[2], frame.to_parquet)())


@pytest.mark.parametrize("scheme", ["", "file://", "memory://"])
@pytest.mark.parametrize("suffix", [".npy", ".parquet", ".csv", ".zarr", ""])
def test_a_folder_a_pattern_and_a_list(tmp_path, scheme, suffix):
    folder = f"{scheme}{tmp_path}/parts"
    paths = [f"{folder}/p{number}{suffix}" for number in PARTS]
    for path, rows in zip(paths, PARTS.values(), strict=True):
        write(path, rows)
    write(f"{folder}/_SUCCESS", X)
    for given in (folder, f"{folder}/*{suffix}", paths):
        assert_array_equal(read(given, 200)[0], X)
    assert_array_equal(read(paths[::-1])[0], np.vstack([*PARTS.values()][::-1]))
    source = open_source(folder)
    list(source.blocks(1000))
    assert source.notes["files"] == [[f"p{n}{suffix}", len(rows)] for n, rows in PARTS.items()]
    write(f"{folder}/p3{suffix}", X[:, :2])
    with pytest.raises(ValueError, match=rf"p3{suffix} has (2 features|no columns named 'c')"):
        open_source(folder)


def test_a_list_of_arrays_of_any_kind():
    first, second, third = PARTS.values()
    source = open_source([first.astype("u1"), X[:0], second.astype("i1"), third.astype("u1")])
    assert (source.in_memory, source.n_rows, source.stored_dtype) == (True, 60, np.int16)
    mixed = first, da.from_array(second, 7), pd.DataFrame(third.astype(float))
    points, weights, _ = read(mixed, 200, sample_weight=np.arange(60))
    assert_array_equal(points, X.astype(float), strict=True)
    assert_array_equal(weights, np.arange(60))
    with pytest.raises(ValueError, match="item 1 has 2 features, but item 0 has 3"):
        read([first, second[:, :2]])
    with pytest.raises(ValueError, match="item 1 has the features 2, 1, 0"):
        read([pd.DataFrame(first), pd.DataFrame(second)[[2, 1, 0]]])


def test_empty_parts_and_other_files_are_passed_over_with_a_note(tmp_path):
    for name, text in {
        "0.csv": "a,b\n",
        "1.csv": "a,b\n1,2\n",
        "2.csv": "B,A\n4,3\n",
        "x.md": "",
    }.items():
        (tmp_path / name).write_text(text)
    with pytest.warns(InputWarning) as notes:
        assert read(tmp_path)[0].tolist() == [[1, 2], [3, 4]]
    assert ["x.md" in str(notes[0].message), "0.csv" in str(notes[1].message)] == [True, True]
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read(tmp_path / "*.npy")
