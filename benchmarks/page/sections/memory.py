"""The tables of the memory suite."""

from benchmarks.harness.results import Row, find, select
from benchmarks.page.markdown import TIMES, Page, mean, rounded, seconds, size, table, times

_INERTIA_TOLERANCE = 1e-6
_AWKWARD = {"identical": "identical rows", "sorted": "sorted", "tiny_region": "90% in one spot"}
_STAGES = {
    "build": "generate and build",
    "finish": "last assignment, inertia, labels to input order",
    "labels": "labels to Zarr",
}

_METHOD = """\
Each case runs once, in a fresh process, after a small warm-up. Memory is the peak growth of the
resident size above that idle process, with mapped pages and input chunks included. Disk is the
store and all scratch files, polled during the run. Reads are those that reached the disk. Writes
count whether or not they left the file cache."""

_BEYOND_RAM = {
    "billion": ("A billion rows", "float64 traffic-like rows", "default settings"),
    "embeddings": (
        "Embeddings",
        "float32 rows of navec300, drawn with replacement, plus normal noise of a tenth of their "
        "standard deviation",
        "default seeding and 20 iterations with `tol=0`",
    ),
}


def report(rows: list[Row], page: Page) -> str:
    parts = [_METHOD]
    for case in _BEYOND_RAM:
        parts += _beyond_ram(row) if (row := find(rows, case=case)) else []
    for part in (_scaling, _awkward_builds, _narrow_types, _against_dask_ml):
        parts += part(rows)
    return "\n\n".join(parts)


def _beyond_ram(row: Row) -> list[str]:
    title, what, settings = _BEYOND_RAM[row["case"]]
    stages, (n_rows, n_features) = row["stages"], row["shape"]
    method = (
        f"{n_rows:,} {TIMES} {n_features} {what}, made by Dask during the build. "
        f'k={row["k"]}, {settings}, `memory_limit="{row["limit"]}"`, on one pinned core. The input '
        f"is {size(row['points_bytes'])}, the store {size(row['store_bytes'])}, and the machine's "
        f"memory {size(row['ram_bytes'])}."
    )
    total = {name: sum(stage[name] for stage in stages) for name in ("seconds", "read", "written")}
    total |= {name: max(stage[name] for stage in stages) for name in ("memory", "disk")}
    header = ["stage", "time", "read", "written", "peak memory", "peak disk"]
    lines = map(_stage_line, [*stages, total | {"stage": "**all**", "compiled": False}])
    notes = [f"The build wrote {times(stages[0]['written'] / row['store_bytes'])} the store."]
    notes += [_label_check(row) if "n_checked" in row else "**The run did not finish.**"]
    iterations = [stage for stage in stages if stage["stage"].startswith("iteration")]
    if iterations and "sample_rows" in row:
        large, small = (
            mean(iterations, "seconds") / n_rows,
            row["sample_seconds"] / row["sample_rows"],
        )
        notes.append(
            f"An iteration takes {rounded(1e6 * large)} µs for each row, {times(large / small)} "
            f"what it takes on {row['sample_rows']:,} of the rows in memory."
        )
    if lloyd := row.get("lloyd_pass"):
        notes.append(
            "One pass of a plain float32 Lloyd on BLAS, streamed over the stored points, takes "
            f"{seconds(lloyd['seconds'])} and reads {size(lloyd['read'])}: "
            f"{times(lloyd['seconds'] / mean(iterations, 'seconds'))} our mean iteration."
        )
    return [f"### {title}", method, table(header, lines), " ".join(notes)]


def _stage_line(stage: Row) -> list[str]:
    name = _STAGES.get(stage["stage"], stage["stage"]) + ", with compiling" * stage["compiled"]
    sizes = (size(max(0, stage[field])) for field in ("read", "written", "memory", "disk"))
    return [name, seconds(stage["seconds"]), *sizes]


def _label_check(row: Row) -> str:
    return f"Of {row['n_checked']:,} sampled labels, {row['n_wrong']:,} differ from brute force."


def _scaling(rows: list[Row]) -> list[str]:
    if not (runs := sorted(select(rows, case="scaling"), key=lambda row: row["n_rows"])):
        return []
    method = (
        "Traffic-like points in a compressed Zarr array: build a store, fit k={k} (default "
        "seeding, `tol=0`, at most 100 iterations) and write the labels to Zarr, with "
        '`memory_limit="{limit}"`.'
    ).format(**runs[0])
    lines = []
    for row in runs:
        spent = [row[f"{stage}_seconds"] for stage in ("build", "fit", "labels")]
        durations = map(seconds, [*spent, sum(spent)])
        lines.append([f"{row['n_rows']:,}", *durations, row["n_iter"], size(row["growth_bytes"])])
    header = ["rows", "build", "fit", "write labels", "total", "iterations", "memory"]
    parts = ["### Ten times the rows", method, table(header, lines)]
    if "build_written" in (last := runs[-1]):
        written = times(last["build_written"] / last["store_bytes"])
        parts.append(f"The larger build wrote {written} its store. {_label_check(last)}")
    return parts


def _awkward_builds(rows: list[Row]) -> list[str]:
    lines = [
        [
            *(label, f"{row['n_rows']:,}", seconds(row["build_seconds"]), row["limit"]),
            *(size(row["growth_bytes"]), times(row["build_disk_bytes"] / row["store_bytes"])),
        ]
        for case, label in _AWKWARD.items()
        if (row := find(rows, case=case))
    ]
    method = (
        "Two float64 features, generated by Dask during the build. The spot is a billionth as "
        "wide as the data. Each tree then passed `validate()`, whose memory is included."
    )
    header = ["input", "rows", "build", "limit", "memory", "peak disk over the store"]
    return ["### Awkward inputs", method, table(header, lines)] if lines else []


def _narrow_types(rows: list[Row]) -> list[str]:
    lines = [
        [row["dtype"], size(row["points_bytes"]), times(row["store_bytes"] / row["points_bytes"])]
        for row in select(rows, case="narrow_types")
    ]
    header = ["sift128 as", "input", "store over input"]
    return ["### Stores of narrow types", table(header, lines)] if lines else []


def _against_dask_ml(rows: list[Row]) -> list[str]:
    if not (runs := sorted(select(rows, case="dask-ml"), key=lambda row: row["max_iter"])):
        return []
    method = (
        "{n_rows:,} traffic-like rows, from Zarr to labels in Zarr, on one core, from the same {k} "
        "centres. Our time includes building the tree on disk; dask-ml keeps the rows in memory. "
        "Inertia is recomputed from each method's labels and centres."
    ).format(**runs[0])
    body = [[r["method"], r["n_iter"], seconds(r["seconds"]), f"{r['inertia']:.9g}"] for r in runs]
    measured = table(["method", "iterations", "time", "inertia"], body)
    return ["### Against dask-ml", method, measured, *_speedup(runs)]


def _speedup(runs: list[Row]) -> list[str]:
    ours, theirs = select(runs, method="ours"), select(runs, method="dask-ml")
    if not theirs or not (same_length := find(ours, max_iter=theirs[-1]["max_iter"])):
        return []
    first, last, longest = theirs[0], theirs[-1], ours[-1]
    if abs(same_length["inertia"] / last["inertia"] - 1) > _INERTIA_TOLERANCE:
        return ["The inertias differ, so the times are not compared."]
    if same_length is longest:
        return [f"The speed-up is {times(last['seconds'] / longest['seconds'])}."]
    each = (last["seconds"] - first["seconds"]) / (last["n_iter"] - first["n_iter"])
    estimate = last["seconds"] + (longest["n_iter"] - last["n_iter"]) * each
    return [
        f"dask-ml does the same work in every iteration. That gives ≈ {seconds(estimate)} for "
        f"{longest['n_iter']} iterations, and a speed-up of "
        f"≈ {times(estimate / longest['seconds'])}."
    ]
