"""Run benchmark suites, save their results and draw the page from them."""

import argparse
import importlib
import os
import sys
import time
import traceback
from pathlib import Path

# BLAS, OpenMP and Rayon read these as they load, so they are set before anything imports NumPy.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MKL_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
os.environ["RAYON_NUM_THREADS"] = "1"

from benchmarks.datasets import REAL_SHAPES
from benchmarks.harness import REPOSITORY, Bench
from benchmarks.page import PUBLISHED_PAGE, SUITES, draw_page


def main() -> int:
    """Run the command and return its exit status."""
    options = _parse_arguments()
    results, page = _destination(options)
    succeeded = True
    if not options.report:
        for suite in options.suites or SUITES:
            succeeded &= _run_suite(suite, results / f"{suite}.json", options)
    draw_page(results, page)
    print(f"Wrote {page.relative_to(REPOSITORY)}")
    return 0 if succeeded else 1


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    add("--data", type=Path, metavar="FOLDER", help="the real data sets (default: generated data)")
    add("--quick", action="store_true", help="small samples, to check that everything runs")
    add("--thorough", action="store_true", help="lift the time budget; takes many hours")
    add("--only", type=_names, default=(), metavar="NAME,...", help="only these data sets or cases")
    add("-k", type=_counts, default=(), metavar="K,...", help="speed: only these values of k")
    add("--methods", type=_names, default=(), metavar="NAME,...", help="speed: only these and auto")
    add("--report", action="store_true", help="measure nothing; draw the page from saved results")
    options = parser.parse_args()
    if unknown := [suite for suite in options.suites if suite not in SUITES]:
        parser.error(f"no suite named {unknown[0]!r}; choose from {', '.join(SUITES)}")
    if options.data is not None:
        files = [f"{name}.npz" for name in REAL_SHAPES]
        if missing := [file for file in files if not (options.data / file).is_file()]:
            parser.error(f"{options.data} lacks {', '.join(missing)}")
    return options


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split(","))


def _counts(text: str) -> tuple[int, ...]:
    return tuple(map(int, _names(text)))


def _destination(options: argparse.Namespace) -> tuple[Path, Path]:
    """The results folder and the page. Only full runs on the real data are published."""
    if not options.quick and (options.data or options.report):
        return REPOSITORY / "benchmarks" / "results", PUBLISHED_PAGE
    folder = REPOSITORY / "build" / "benchmarks" / ("quick" if options.quick else "generated")
    return folder, folder / PUBLISHED_PAGE.name


def _run_suite(suite: str, results_file: Path, options: argparse.Namespace) -> bool:
    """Whether the suite ran to its end. A failure does not keep the later ones from running."""
    print(f"{suite}:", flush=True)
    bench = Bench(
        results_file,
        data=options.data and options.data.resolve(),
        quick=options.quick,
        thorough=options.thorough,
        only=options.only,
        ks=options.k,
        methods=options.methods,
    )
    start = time.perf_counter()
    try:
        importlib.import_module(f"benchmarks.{suite}").run(bench)
    except Exception:
        traceback.print_exc()
        return False
    print(f"{suite} took {time.perf_counter() - start:.0f} s", flush=True)
    return True


if __name__ == "__main__":
    sys.exit(main())
