"""The tables of the wide suite."""

from benchmarks.harness.datasets import WIDE
from benchmarks.harness.results import Row, select
from benchmarks.page.markdown import (
    Page,
    by_k_and_data,
    fastest,
    percent,
    rounded,
    seconds,
    speedup,
    table,
    times,
    timing,
)

Cells = dict[str, Row]  # by method

_NAMES = {"sklearn-lloyd": "scikit-learn", "faiss": "faiss", "superkmeans": "SuperKMeans"}
_LLOYDS = ("sklearn-lloyd", "faiss")

_METHOD = """\
The whole `fit` on a float32 NumPy array: 20 iterations with `tol=0` from the same random rows. The
speed-up is over the faster of scikit-learn's Lloyd and faiss, which both compute in float32. faiss
has its subsampling off, and the faster of its default BLAS kernel and `OPENBLAS_CORETYPE=SkylakeX`.
Our kernels use {instructions} here."""

_SUPERKMEANS = """\
SuperKMeans {version} is not exact, and draws its own initial rows. It runs flat, on all rows, with
its default float32 codes and no early stop. Neither it nor faiss is asked for labels."""

_AGREEMENT = """\
The peers that ran in full, against our result. In float32 a near tie may fall the other way, and
the runs then drift apart."""

_AVX2 = """\
The same fits on the same processor, with our kernels compiled for {instructions}
(`NUMBA_CPU_NAME=haswell`). The peers are held to AVX2 too, by `OPENBLAS_CORETYPE=Haswell` and
`FAISS_OPT_LEVEL=avx2`; the BLAS kernels that were loaded: {kernels}."""

_PREDICTION = """\
`predict` takes all rows as float32, and `transform` {transform_rows:,} of them as float64. The rate
is rows times features times k over the time of our `predict`, in 10⁹ multiply-adds a second. Beside
it is the best rate of a bare float32 matrix product in NumPy, which finds no minimum."""


def report(rows: list[Row], page: Page) -> str:
    parts = []
    if cases := _cases(rows, "fit"):
        parts += [_METHOD.format(**cases[0]["auto"]), _fits(cases, with_superkmeans=True)]
        inexact = select(rows, method="superkmeans")
        parts += [_SUPERKMEANS.format(**inexact[0]) if inexact else "SuperKMeans was not run."]
        parts += _agreement(cases)
    if cases := _cases(rows, "avx2"):
        ours = cases[0]["auto"]
        parts += ["### With AVX2 only", _AVX2.format(**ours, kernels=", ".join(ours["blas"]))]
        parts += [_fits(cases, with_superkmeans=False)]
    if predictions := by_k_and_data(select(rows, part="predict"), WIDE):
        header = ["data", "k", "predict", "scikit-learn", "speed-up", "labels that differ", "rate"]
        header += ["matrix product", "transform", "scikit-learn"]
        parts += ["### predict and transform", _PREDICTION.format(**predictions[0])]
        parts += [table(header, map(_prediction_line, predictions))]
    return "\n\n".join(parts)


def _cases(rows: list[Row], part: str) -> list[Cells]:
    return [
        {cell["method"]: cell for cell in select(rows, part=part, data=ours["data"], k=ours["k"])}
        for ours in by_k_and_data(select(rows, part=part, method="auto"), WIDE)
    ]


def _fits(cases: list[Cells], *, with_superkmeans: bool) -> str:
    extra = ["superkmeans"] * (with_superkmeans and any("superkmeans" in c for c in cases))
    lines = [
        [
            *(cells["auto"]["data"], cells["auto"]["k"]),
            *(timing(cells.get(method)) for method in ("auto", *_LLOYDS)),
            speedup(cells["auto"], fastest(map(cells.get, _LLOYDS))),
            *(timing(cells.get(method)) for method in extra),
        ]
        for cells in cases
    ]
    header = ["data", "k", "ours", *map(_NAMES.get, _LLOYDS), "speed-up", *map(_NAMES.get, extra)]
    return table(header, lines)


def _agreement(cases: list[Cells]) -> list[str]:
    lines = [
        [
            *(cell["data"], cell["k"], _NAMES[method]),
            percent(1 - cell["equal_labels"]) if method in _LLOYDS else "other start",
            f"{cell['inertia_ratio']:.5f}",
        ]
        for cells in cases
        for method, cell in cells.items()
        if "inertia_ratio" in cell
    ]
    header = ["data", "k", "peer", "labels that differ", "inertia / ours"]
    return [_AGREEMENT, table(header, lines)] if lines else []


def _prediction_line(row: Row) -> list[object]:
    return [
        *(row["data"], row["k"], seconds(row["predict"]), seconds(row["sklearn_predict"])),
        times(row["sklearn_predict"] / row["predict"]),
        percent(1 - row["equal_labels"]),
        rounded(row["multiply_adds"] / row["predict"] / 1e9),
        rounded(row["product_rate"] / 1e9),
        *(seconds(row["transform"]), seconds(row["sklearn_transform"])),
    ]
