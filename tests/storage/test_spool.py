import numpy as np
import pytest

from dask_covermeans.storage.spool import Spool, distribute
from tests.tree.trees import clustered, names_in

POINTS = np.concatenate([np.round(clustered(13)), clustered(17)])
ROWS = np.arange(30) + 2**40


@pytest.fixture
def spool(tmp_path):
    spool = Spool(tmp_path / "rows", segment_rows=8)
    spool.append([POINTS[:3].astype(np.float32), ROWS[:3]])
    spool.append([POINTS[3:13].astype(np.float32), ROWS[3:13]])
    spool.append([POINTS[13:], ROWS[13:]])
    return spool


def test_narrow_and_wide_segments_read_back_as_one(spool):
    points, rows = spool.load()
    np.testing.assert_array_equal(points, POINTS, strict=True)
    np.testing.assert_array_equal(rows, ROWS, strict=True)
    np.testing.assert_array_equal(spool.take(np.arange(30)), POINTS)


def test_draining_frees_the_disk_as_it_goes(spool, tmp_path):
    seen = [(rows.copy(), len(names_in(tmp_path))) for _, rows in spool.drain()]
    np.testing.assert_array_equal(np.concatenate([rows for rows, _ in seen]), ROWS)
    assert [n_files for _, n_files in seen] == [8, 6, 4, 2, 0]


def test_a_shortened_file_is_noticed(spool, tmp_path):
    (tmp_path / "rows-1-0").write_bytes(b"1234")
    with pytest.raises(OSError, match="cut short"):
        spool.load()


def test_distribution_keeps_the_order(tmp_path):
    groups = np.random.default_rng(0).choice(np.uint8([0, 2, 3]), 30)
    spools = [Spool(tmp_path / str(group), 4) for group in range(5)]
    distribute([ROWS], groups, spools)
    assert spools[1].n_rows == spools[4].n_rows == 0
    for group in (0, 2, 3):
        np.testing.assert_array_equal(spools[group].load()[0], ROWS[groups == group])
