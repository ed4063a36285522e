import pickle
import uuid

import fsspec
import numpy as np
import pytest
import zarr

from dask_covermeans import CoverTree
from dask_covermeans.tree import remote
from tests.tree.trees import assert_same_tree, clustered, names_in

X = clustered(500)
MEMORY = fsspec.filesystem("memory")


@pytest.fixture
def url():
    url = f"memory://{uuid.uuid4().hex}/tree.zarr"
    yield url
    MEMORY.rm(url, recursive=True)


def test_a_tree_goes_to_a_url_and_back(url):
    built = CoverTree.build(X, url)
    for tree in (built, CoverTree.open(url), pickle.loads(pickle.dumps(built))):
        assert_same_tree(tree, CoverTree.build(X))
        assert tree._tree.url == url
    np.testing.assert_array_equal(
        zarr.open_group(url, mode="r")["points"][:], built._tree.arrays.points
    )


def test_replacing_needs_overwrite_and_leaves_nothing_of_the_old_tree(url):
    CoverTree.build(X, url, sample_weight=np.arange(500))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        CoverTree.build(X, url)
    CoverTree.build(X, url, overwrite=True)
    assert_same_tree(CoverTree.open(url), CoverTree.build(X))
    assert not MEMORY.exists(f"{url}/weights/c/0")


@pytest.mark.parametrize("key", ["notes.txt", "zarr.json"])
def test_other_objects_are_never_replaced(url, key):
    MEMORY.pipe_file(f"{url}/{key}", b"{}")
    with pytest.raises(FileExistsError, match="not a tree store"):
        CoverTree.build(X, url, overwrite=True)
    assert list(MEMORY.cat(url, recursive=True, on_error="omit").values()) == [b"{}"]


def test_a_broken_upload_is_no_store_and_can_be_repeated(url, monkeypatch, tmp_path):
    send = remote._send

    def break_at_sums(file, target):
        if file.match("sums/c/0/0/0"):
            raise ConnectionError("gone")
        send(file, target)

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(remote, "_send", break_at_sums)
        CoverTree.build(X, url, scratch_dir=tmp_path)
    assert names_in(tmp_path) == []
    with pytest.raises(FileNotFoundError, match="incomplete"):
        CoverTree.open(url)
    CoverTree.build(X, url)
    CoverTree.open(url).validate()
    assert not MEMORY.exists(f"{url}/{remote.MARKER}")


def test_a_place_that_cannot_be_written_is_refused_before_reading(url, monkeypatch):
    def refuse(*arguments):
        raise PermissionError("read-only")

    MEMORY.makedirs(url)
    monkeypatch.setattr(type(MEMORY), "pipe_file", refuse)
    with pytest.raises(PermissionError):
        CoverTree.build(X * np.nan, url)  # reading these rows would raise a ValueError


def test_an_upload_that_is_overtaken_stops(url, monkeypatch):
    def start_another(file, target):
        monkeypatch.undo()
        CoverTree.build(X[:100], url)

    monkeypatch.setattr(remote, "_send", start_another)
    with pytest.raises(FileExistsError, match="another job"):
        CoverTree.build(X, url)
    assert CoverTree.open(url).n_samples == 100


def test_damage_is_found_when_fetching(url, tmp_path):
    CoverTree.build(X, url)
    key = f"{url}/points/c/0/0"
    MEMORY.pipe_file(key, b"12345678" + MEMORY.cat_file(key)[8:])
    with pytest.raises(ValueError, match=f"{url} is damaged.*checksum"):
        CoverTree.open(url, scratch_dir=tmp_path)
    MEMORY.rm_file(key)
    with pytest.raises(ValueError, match="missing"):
        CoverTree.open(url, scratch_dir=tmp_path)
    assert names_in(tmp_path) == []
