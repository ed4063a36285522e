"""Draws docs/benchmarks.md: its opening is written by hand, the rest comes from the results."""

import importlib
from pathlib import Path

from benchmarks.harness import REPOSITORY, Row, read_results
from benchmarks.tables import Page

# Each suite is the module of that name, with `run(bench)` and `report(rows, page)`.
SUITES = {
    "speed": "Speed on one core",
    "defaults": "Default settings",
    "inertia": "Quality of the default clustering",
    "startup": "Compilation and start-up",
    "memory": "Larger than memory",
    "sweep": "Sweeps",
    "distances": "Distances saved, against the paper",
    "paper": "The paper's experiments",
}
PUBLISHED_PAGE = REPOSITORY / "docs" / "benchmarks.md"
_MARKER = "<!-- Everything below is drawn by `python -m benchmarks --report`. Do not edit it. -->"
_TRIAL_OPENING = """# Trial run of the benchmarks

Measured on small samples, or on generated stand-ins that have only the names and shapes of the
real data sets. The targets are those for the real data in full, so they say little here.

"""


def draw_page(results: Path, path: Path) -> None:
    """Write the page at `path`, with a section for each suite that has results."""
    opening = _TRIAL_OPENING
    if path == PUBLISHED_PAGE:
        opening = path.read_text(encoding="utf-8").partition(_MARKER)[0]
    path.parent.mkdir(parents=True, exist_ok=True)
    sections = [_section(suite, results, Page(path)) for suite in SUITES]
    text = "\n\n".join([opening + _MARKER, *filter(None, sections)])
    path.write_text(text + "\n", encoding="utf-8")


def _section(suite: str, results: Path, page: Page) -> str:
    rows, machines = read_results(results / f"{suite}.json")
    if not rows:
        return ""
    report = importlib.import_module(f"benchmarks.{suite}").report(rows, page).strip()
    flag = " --thorough" if all(row["thorough"] for row in rows) else ""
    used = sorted({row["machine"] for row in rows})
    where = "; and on ".join(_describe(machines[index]) for index in used)
    origin = f"<sub>From `python -m benchmarks {suite} --data FOLDER{flag}` on {where}.</sub>"
    return f"## {SUITES[suite]}\n\n{report}\n\n{origin}"


def _describe(machine: Row) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    hardware = f"{machine['cores']} cores, {machine['memory_gib']} GiB, {machine['system']}"
    return f"{machine['processor']} ({hardware}) with {versions}"
