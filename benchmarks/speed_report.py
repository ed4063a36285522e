"""The tables of the speed suite."""

from benchmarks import plots
from benchmarks.contenders import FIXED, RIVALS, SKLEARN
from benchmarks.datasets import REAL_SHAPES, SHAPES
from benchmarks.harness import Row
from benchmarks.tables import TIMES, Page, against, rounded, seconds, table, times, verdict

_TARGETS_AT_100_AND_1000 = {
    "japan_accidents": (40, 100),
    "gb_postcodes": (40, 100),
    "covtype": (12, 25),
    "aloi27": (4, 4),
    "kdd04_bio": (4, 4),
    "mnist784": (4, 4),
    "mnist_pca10": (3, 4),
    "mnist_pca30": (2, 2),
}
TARGETS = {
    (name, k): target
    for name, targets in _TARGETS_AT_100_AND_1000.items()
    for k, target in zip((100, 1000), targets, strict=True)
}
_EXACT_PEERS = (*SKLEARN, "pyfuel", "dask-ml")
_AUTO_SLACK = 1.15
_MARKS = {"measured": "", "extrapolated": "≈ ", "stopped": "> "}

Case = tuple[str, int]
Cells = dict[str, Row]

_METHOD = """\
The whole `fit` on a float64 NumPy array, with the tree build and the labels, `tol=0` and
`max_iter=100`. All methods start from the same centres: scikit-learn's k-means++ on a sample of
up to 20,000 rows. The speed-up is the time of scikit-learn's faster algorithm over that of
`algorithm="auto"`; its target is in brackets."""

_RIVALS = """\
faiss works in float32 and is not exact, so it is outside the target; its subsampling is off.
faiss and dask-ml get as many iterations as the exact run took, and are not asked for labels."""


def report(rows: list[Row], page: Page) -> str:
    """The section of the page, and the picture for the README."""
    cases: dict[Case, Cells] = {}
    for row in sorted(rows, key=lambda row: (row["k"], list(SHAPES).index(row["data"]))):
        cases.setdefault((row["data"], row["k"]), {})[row["method"]] = row
    main = {case: cells for case, cells in cases.items() if case in TARGETS}
    others = {case: cells for case, cells in cases.items() if case not in TARGETS}
    parts = [_METHOD]
    if main:
        parts += [_picture(main, page), _speedup_table(main)]
        parts += ["### Against other libraries", _rival_table(main), _RIVALS, _probe_error(rows)]
        parts += ['### "auto" against the fixed algorithms', _fixed_table(main)]
    if others:
        parts += ["### Few clusters, and uniform noise", _speedup_table(others)]
    parts += ["### Agreement", _agreement(cases)]
    return "\n\n".join(filter(None, parts))


def _fastest(cells: Cells, methods: tuple[str, ...]) -> Row | None:
    timed = [cells[method] for method in methods if "seconds" in cells.get(method, ())]
    return min(timed, key=lambda cell: cell["seconds"], default=None)


def _agrees(cell: Row) -> bool:
    return cell["equal_labels"] == 1 and abs(cell["inertia_ratio"] - 1) < 1e-6


def _cell(cell: Row | None) -> str:
    if cell is None:
        return "not run"
    if cell["kind"] == "too large":
        return f"needs {cell['bytes'] / 1e9:.0f} GB"
    if cell["kind"] == "failed":
        return f"failed ({cell['error']})"
    once = " ¹" if len(cell["runs"]) == 1 else ""
    return _MARKS[cell["kind"]] + seconds(cell["seconds"]) + once + ("" if _agrees(cell) else " †")


def _picture(cases: dict[Case, Cells], page: Page) -> str:
    speedups = {
        case: rival["seconds"] / cells["auto"]["seconds"]
        for case, cells in cases.items()
        if (rival := _fastest(cells, SKLEARN))
    }
    if not speedups:
        return ""
    shapes = {name: cells["auto"]["shape"] for (name, _), cells in cases.items()}
    figure = plots.speedups(
        speedups, {name: shapes[name] for name in REAL_SHAPES if name in shapes}
    )
    return page.image(figure, "speedup", "Speed-up over scikit-learn on each data set")


def _speedup_table(cases: dict[Case, Cells]) -> str:
    lines = []
    for case, cells in cases.items():
        auto, rival = cells["auto"], _fastest(cells, SKLEARN)
        comparison = ["not run", "", ""]
        if rival is not None:
            speedup = against(rival["seconds"] / auto["seconds"], TARGETS.get(case, 1))
            algorithm = rival["method"].removeprefix("sklearn-").title()
            comparison = [_cell(rival), algorithm, _MARKS[rival["kind"]] + speedup]
        shape = "{:,} {} {}".format(auto["shape"][0], TIMES, auto["shape"][1])
        lines.append([case[0], shape, case[1], auto["n_iter"], _cell(auto), *comparison])
    header = ["data", "shape", "k", "iterations", "auto", "scikit-learn", "with", "speed-up"]
    return table(header, lines)


def _rival_table(cases: dict[Case, Cells]) -> str:
    lines = []
    for case, cells in cases.items():
        best = _fastest(cells, _EXACT_PEERS)
        outcome = "not known"
        if best is not None and best["seconds"] <= cells["auto"]["seconds"]:
            outcome = verdict(False) if best["kind"] != "stopped" else outcome
        elif _all_ran(cells, _EXACT_PEERS):
            outcome = verdict(True)
        lines.append([*case, *(_cell(cells.get(name)) for name in ("auto", *RIVALS)), outcome])
    return table(["data", "k", "auto", *RIVALS.values(), "fastest exact"], lines)


def _fixed_table(cases: dict[Case, Cells]) -> str:
    lines = []
    for case, cells in cases.items():
        best = _fastest(cells, FIXED)
        outcome = "not known"
        if best is not None and _all_ran(cells, FIXED):
            ratio = cells["auto"]["seconds"] / best["seconds"]
            bound = "< " if best["kind"] == "stopped" else ""
            if ratio <= _AUTO_SLACK or not bound:
                outcome = f"{bound}{times(ratio)} ({verdict(ratio <= _AUTO_SLACK)})"
        lines.append([*case, *(_cell(cells.get(name)) for name in ("auto", *FIXED)), outcome])
    return table(["data", "k", "auto", *FIXED, f"auto / best (≤ {_AUTO_SLACK})"], lines)


def _all_ran(cells: Cells, methods: tuple[str, ...]) -> bool:
    return all(method in cells and cells[method]["kind"] != "failed" for method in methods)


def _probe_error(rows: list[Row]) -> str:
    ratios = [
        row["estimate"] / row["seconds"]
        for row in rows
        if "estimate" in row and row["kind"] == "measured" and (row["data"], row["k"]) in TARGETS
    ]
    if not ratios:
        return ""
    return (
        f"Where scikit-learn's Lloyd was both extrapolated and run in full ({len(ratios)} rows), "
        f"the extrapolation was {min(ratios):.2f} to {max(ratios):.2f} times the measured time."
    )


def _agreement(cases: dict[Case, Cells]) -> str:
    checked = [
        cell
        for cells in cases.values()
        for method, cell in cells.items()
        if method != "auto" and "equal_labels" in cell
    ]
    lines = [
        [
            cell["data"],
            cell["k"],
            RIVALS.get(cell["method"], f"**our {cell['method']}**"),
            "the full run" if cell["kind"] == "measured" else "the trial",
            f"{rounded(100 * (1 - cell['equal_labels']), 2)}%",
            f"{cell['inertia_ratio']:.6f}",
        ]
        for cell in checked
        if not _agrees(cell)
    ]
    text = (
        'Each result is compared with that of "auto". A method that was not run to its end is\n'
        "compared on a trial of 2,000 rows, 20 centres and 10 iterations. "
        f"{len(checked) - len(lines)} of {len(checked)} comparisons\n"
        "gave the same labels and, to six digits, the same inertia."
    )
    if not lines:
        return text
    header = ["data", "k", "method", "compared on", "labels that differ", "inertia / ours"]
    return (
        f"{text} The others are marked † above.\n"
        "One near tie that is rounded the other way, or another rule for empty clusters, is\n"
        f"enough to lead a run to a different optimum.\n\n{table(header, lines)}"
    )
