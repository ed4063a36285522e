import json
import signal
import subprocess
import sys

import pytest

from dask_covermeans import CoverTree
from tests.tree.trees import assert_same_tree, clustered, contents, names_in

pytest.importorskip("resource", reason="needs fork, signals and resource limits")
from tests.tree.crashing_builds import EXIT_CODES, ROWS, STAGES, build_in

EARLY_STAGES = [stage for stage in STAGES if stage not in ("between renames", "published")]


@pytest.fixture(scope="module")
def crash(tmp_path_factory, pytestconfig):
    command = [sys.executable, "-m", "tests.tree.crashing_builds", tmp_path_factory.mktemp("warm")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, **pipes) as server:

        def request(folder, **how):
            print(json.dumps({"folder": str(folder), **how}), file=server.stdin, flush=True)
            return int(server.stdout.readline())

        yield request


@pytest.fixture(scope="module")
def expected():
    return CoverTree.build(ROWS)


@pytest.fixture
def earlier(tmp_path):
    CoverTree.build(clustered(100), tmp_path / "tree", scratch_dir=tmp_path / "scratch")
    return contents(tmp_path / "tree")


def assert_no_leftovers(folder):
    assert names_in(folder) == ["scratch", "tree"]
    assert names_in(folder / "scratch") == []


@pytest.mark.parametrize("stage", EARLY_STAGES)
def test_a_kill_spares_the_earlier_store(crash, tmp_path, earlier, expected, stage):
    assert crash(tmp_path, stage=stage, signal_number=signal.SIGKILL) == -signal.SIGKILL
    assert contents(tmp_path / "tree") == earlier
    assert len(names_in(tmp_path)) == 3
    assert_same_tree(build_in(tmp_path), expected)
    assert_no_leftovers(tmp_path)


@pytest.mark.parametrize("stage", ["reading", "finishing"])
def test_a_killed_first_build_leaves_nothing_that_opens(crash, tmp_path, expected, stage):
    assert crash(tmp_path, stage=stage, signal_number=signal.SIGKILL) == -signal.SIGKILL
    with pytest.raises(FileNotFoundError):
        CoverTree.open(tmp_path / "tree")
    with pytest.raises(ValueError, match="incomplete"):
        CoverTree.open(next(tmp_path.glob(".tree.*/new")))
    assert_same_tree(build_in(tmp_path, overwrite=False), expected)
    assert_no_leftovers(tmp_path)


def test_after_a_kill_between_renames_the_earlier_store_returns(crash, tmp_path, earlier):
    assert crash(tmp_path, stage="between renames", signal_number=signal.SIGKILL) == -signal.SIGKILL
    with pytest.raises(FileExistsError):
        build_in(tmp_path, overwrite=False)
    assert contents(tmp_path / "tree") == earlier
    assert_no_leftovers(tmp_path)


def test_a_kill_just_after_publishing_leaves_the_new_store(crash, tmp_path, earlier, expected):
    assert crash(tmp_path, stage="published", signal_number=signal.SIGKILL) == -signal.SIGKILL
    assert_same_tree(CoverTree.open(tmp_path / "tree"), expected)
    build_in(tmp_path)
    assert_no_leftovers(tmp_path)


@pytest.mark.parametrize("stage", [*EARLY_STAGES, "between renames"])
def test_ctrl_c_cleans_up(crash, tmp_path, earlier, stage):
    ending = crash(tmp_path, stage=stage, signal_number=signal.SIGINT)
    assert ending == EXIT_CODES[KeyboardInterrupt]
    assert contents(tmp_path / "tree") == earlier
    assert_no_leftovers(tmp_path)


@pytest.mark.parametrize(
    "max_file_bytes", [10_000, 2_000_000, ROWS.nbytes + 1], ids=["spool", "points", "footer"]
)
def test_a_failed_write_cleans_up(crash, tmp_path, earlier, max_file_bytes):
    assert crash(tmp_path, max_file_bytes=max_file_bytes) == EXIT_CODES[OSError]
    assert contents(tmp_path / "tree") == earlier
    assert_no_leftovers(tmp_path)


def test_two_builds_to_one_path_do_not_mix(crash, tmp_path, monkeypatch, expected):
    endings = []
    owner, name, _ = STAGES["patching"]
    patch = getattr(owner, name)

    def start_another(*arguments):
        monkeypatch.undo()
        endings.append(crash(tmp_path))
        patch(*arguments)

    monkeypatch.setattr(owner, name, start_another)
    assert_same_tree(build_in(tmp_path), expected)
    assert endings == [EXIT_CODES[FileExistsError]]
    assert_no_leftovers(tmp_path)
