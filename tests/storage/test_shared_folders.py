"""Scratch and work folders on filesystems whose locks are local to a host, or missing."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from dask_covermeans.storage import owners
from dask_covermeans.storage.publish import publish
from dask_covermeans.storage.scratch import ScratchDir

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.filterwarnings("ignore:.*flock")


@pytest.fixture(params=["working", "unseen", errno.ENOLCK, errno.ENOSYS])
def locks(request, monkeypatch):
    def flock(*arguments):
        if request.param != "unseen":
            raise OSError(request.param, os.strerror(request.param))

    if request.param != "working":
        monkeypatch.setattr(fcntl, "flock", flock)
    return request.param


@pytest.fixture(scope="module")
def ended():
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        return process.pid


def leave_behind(folder, pid, *foreign):
    """A scratch and a work folder, whose locks are free. Parts of their origin are not ours."""
    parts = zip(("machine", "boot", "view"), owners._place(), strict=True)
    tag = "-".join(["0" * 8 if name in foreign else part for name, part in parts])
    names = [f"covermeans-scratch-{tag}-{pid}-{'0' * 12}", f".out.{tag}-{pid}-{'0' * 12}.partial"]
    for name in names:
        (folder / name).mkdir()
    (folder / f"{names[0]}.lock").touch()
    (folder / names[1] / "lock").touch()
    return [folder / name for name in names]


def work_in(folder):
    with ScratchDir(folder), publish(folder / "out", kind="tree", overwrite=False) as new:
        (new / "data").write_text("new")
    assert (folder / "out/data").read_text() == "new"


def test_what_an_ended_process_left_is_cleared(tmp_path, locks, ended):
    leave_behind(tmp_path, ended)
    work_in(tmp_path)
    assert os.listdir(tmp_path) == ["out"]


def test_what_another_host_made_stays_and_blocks_nothing(tmp_path, locks, ended):
    folders = leave_behind(tmp_path, ended, "machine", "boot")
    for folder in folders:
        os.utime(folder, (0, 0))
    with pytest.warns(UserWarning, match="another host"):
        work_in(tmp_path)
    assert all(folder.exists() for folder in folders)


def test_what_was_left_before_a_restart_is_cleared(tmp_path):
    for folder in leave_behind(tmp_path, os.getpid(), "boot"):
        os.utime(folder, (0, 0))
    work_in(tmp_path)
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.filterwarnings("ignore:.*another host")
def test_another_container_is_judged_by_its_lock(tmp_path, locks, ended):
    folders = leave_behind(tmp_path, ended, "machine", "view")
    work_in(tmp_path)
    assert [folder.exists() for folder in folders] == [isinstance(locks, int)] * 2


@pytest.mark.filterwarnings("ignore:.*another host")
def test_live_folders_stay_and_one_writer_wins(tmp_path, locks):
    with (
        ScratchDir(tmp_path) as live,
        pytest.raises(FileExistsError),
        publish(tmp_path / "out", kind="tree", overwrite=False) as first,
    ):
        try:
            work_in(tmp_path)
        finally:
            assert live.path.exists() and first.exists()
    assert os.listdir(tmp_path) == (["out"] if locks == "unseen" else [])


def test_a_filesystem_that_reports_no_size_and_reserves_nothing(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.EOPNOTSUPP, "unsupported")

    usage = shutil.disk_usage(tmp_path)._replace(total=0, used=0, free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    assert ScratchDir(tmp_path).new_array((5,), np.int32).tolist() == [0] * 5
