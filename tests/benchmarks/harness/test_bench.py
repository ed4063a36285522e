from benchmarks.harness.bench import Bench
from benchmarks.harness.results import read_rows, this_machine, write_rows


def test_a_row_replaces_only_its_own_key_and_others_keep_their_machine(tmp_path):
    path, other = tmp_path / "suite.json", {"processor": "other"}
    write_rows(path, [{"k": k, "seconds": 9, "machine": other} for k in (1, 2, 3)])
    bench = Bench(path)

    bench.save({"k": 2}, seconds=5)
    bench.forget(lambda row: row["k"] == 3)

    assert read_rows(path) == [
        {"k": 1, "seconds": 9, "machine": other},
        {"k": 2, "seconds": 5, "machine": this_machine()},
    ]
