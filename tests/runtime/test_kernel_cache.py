"""The cache, on a kernel that compiles in a moment. A new dispatcher stands for a new process."""

import errno
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from dask_covermeans.runtime import kernel_cache
from dask_covermeans.runtime.jit import kernel

fcntl = pytest.importorskip("fcntl")


def doubled(values):
    return 2 * values[0]


def compiles(dtype="f8"):
    """Whether a process that starts now has to compile. Its answer must be right either way."""
    dispatcher = kernel(doubled)
    assert dispatcher(np.array([1.5], dtype)) == 3
    return not dispatcher.stats.cache_hits


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "unsaved", set())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "dask-covermeans"


def test_each_signature_compiles_once(folder):
    assert [compiles(dtype) for dtype in ("f8", "f4", "f8", "f4")] == [True, True, False, False]
    assert [file.suffix for file in folder.iterdir()] == [".kernel"] * 2


@pytest.mark.parametrize("damage", ["truncated", "flipped", "swapped"])
def test_a_damaged_entry_is_compiled_again(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    data = entry.read_bytes()
    if damage == "swapped":
        compiles("f4")
        next(file for file in folder.iterdir() if file != entry).replace(entry)
    else:
        entry.write_bytes(data[:100] + (data[100:][::-1] if damage == "flipped" else b""))
    assert [compiles(), compiles()] == [True, False]


def test_another_processor_has_entries_of_its_own(folder, monkeypatch):
    compiles()
    with monkeypatch.context() as patch:
        codegen = type(kernel(doubled).targetctx.codegen())
        patch.setattr(codegen, "magic_tuple", lambda self: ("another", "processor", ""))
        assert compiles()
    assert not compiles()


def test_a_full_disk_costs_only_time(folder, monkeypatch):
    def full(*arguments):
        raise OSError(errno.EDQUOT, "quota")

    monkeypatch.setattr(type(folder), "replace", full)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.iterdir())
    assert len(kernel_cache.unsaved) == 1


def test_a_read_only_cache_is_read_and_the_users_own_takes_the_rest(folder, monkeypatch, tmp_path):
    compiles()
    monkeypatch.setattr(os, "access", lambda path, mode: path != folder)
    assert [compiles(), compiles("f4"), compiles("f4")] == [False, True, False]
    assert len(list(folder.iterdir())) == len(list(tmp_path.glob("home/*/*"))) == 1


@pytest.mark.parametrize("opened", ["folder", "entry"])
def test_what_others_can_write_is_not_loaded(folder, opened):
    compiles()
    (folder if opened == "folder" else next(folder.iterdir())).chmod(0o777)
    assert [compiles(), compiles()] == [True, False]


def test_what_another_user_owns_is_not_trusted(folder):
    compiles()
    status = list(next(folder.iterdir()).stat())
    assert kernel_cache._is_trusted(os.stat_result(status))
    status[4] = 2**31 - 7
    assert not kernel_cache._is_trusted(os.stat_result(status))


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_it_works_without_locks(folder, monkeypatch, code):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    assert [compiles(), compiles()] == [True, False]
    assert len(list(folder.iterdir())) == 1


def test_a_process_that_never_finishes_is_not_awaited_for_ever(folder, monkeypatch):
    compiles()
    (entry,) = folder.iterdir()
    entry.unlink()
    monkeypatch.setattr(kernel_cache, "PATIENCE_SECONDS", 0.1)
    with open(entry.with_suffix(".lock"), "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert [compiles(), compiles()] == [True, False]


def test_the_entries_longest_unused_go_and_other_files_stay(folder, monkeypatch):
    compiles()
    (used,) = folder.iterdir()
    stale, foreign = folder / f"gone-{'0' * 32}.kernel", folder / "notes.txt"
    for age, file in enumerate([used, stale, foreign]):
        file.write_bytes(used.read_bytes())
        os.utime(file, (age, age))
    monkeypatch.setattr(kernel_cache, "MAX_FOLDER_BYTES", used.stat().st_size)
    assert [compiles(), compiles("f4")] == [False, True]
    assert [file.exists() for file in (used, stale, foreign)] == [True, False, True]


def test_an_edit_to_any_imported_module_changes_the_name(tmp_path):
    sources = {"top": "from . import (\n a,\n b,\n)", "a": "", "c": "SIZE = 1"}
    for name, source in {**sources, "b": "import numba\nfrom .c import SIZE"}.items():
        (tmp_path / f"{name}.py").write_text(source)
    before = kernel_cache._source_digest(tmp_path / "top.py")
    (tmp_path / "c.py").write_text("SIZE = 2")
    kernel_cache._source_digest.cache_clear()
    assert kernel_cache._source_digest(tmp_path / "top.py") != before


COLD_PROCESS = """
import numpy as np
from dask_covermeans.runtime.jit import kernel

@kernel
def doubled(values):
    return 2 * values[0]

print("ready", flush=True)
input()
assert doubled(np.float32([1.5])) == doubled(np.float64([1.5])) == 3
print(len(doubled.stats.cache_misses))
"""


def test_cold_processes_compile_once_between_them(tmp_path):
    (tmp_path / "cold.py").write_text(COLD_PROCESS)
    command = [sys.executable, tmp_path / "cold.py"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    options["env"] = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, **options) as one, subprocess.Popen(command, **options) as two:
        assert one.stdout.readline() == two.stdout.readline() == "ready\n"
        for process in (one, two):
            print(file=process.stdin, flush=True)
        assert int(one.stdout.read()) + int(two.stdout.read()) == 2
