"""The picture of a sweep: inertia, its spread over seeds, and the criteria against k."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .criteria import CRITERIA

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "calinski_harabasz": "Calinski-Harabasz",
    "bic": "BIC",
    "davies_bouldin_rms": "Davies-Bouldin, RMS form",
    "silhouette": "Silhouette",
}
_LINE, _CHOICE = "tab:blue", "tab:red"
_MOST_TICKS = 8


def plot_sweep(
    runs: "pd.DataFrame", choices: dict[str, int | None], at_limit: list[str]
) -> "Figure":
    """Draw ``SweepResult.runs``, and mark the k that each criterion chooses."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs matplotlib: pip install matplotlib") from error

    panels: Any = [["inertia"] * 2 + ["excess"] * 2, list(CRITERIA)]
    figure, axes = pyplot.subplot_mosaic(panels, figsize=(14, 7), layout="constrained")
    lowest = runs.groupby("k")["inertia"].transform("min")
    runs = runs.assign(excess=100 * (runs["inertia"] / lowest.where(lowest > 0) - 1))
    _draw_runs(axes["inertia"], runs, "inertia", "Inertia")
    if 0 < 10 * lowest.min() < lowest.max():
        axes["inertia"].set_yscale("log")
    _draw_runs(axes["excess"], runs, "excess", "Spread over seeds")
    axes["excess"].set_ylabel("inertia above the best run, %")
    for name, larger_is_better in CRITERIA.items():
        better = "higher" if larger_is_better else "lower"
        _draw_runs(axes[name], runs, name, f"{_TITLES[name]}\n({better} is better)")
        if (k := choices[name]) is not None:
            caveat = ", the largest tried:\na larger k may score better" if name in at_limit else ""
            line = axes[name].axvline(k, color=_CHOICE, linestyle="--", label=f"k = {k}{caveat}")
            axes[name].legend(handles=[line])
    axes["inertia"].legend()
    return figure


def _draw_runs(axes: "Axes", runs: "pd.DataFrame", column: str, title: str) -> None:
    best = runs[runs["best"]]
    axes.plot(best["k"], best[column], ".-", color=_LINE, label="run of lowest inertia")
    axes.plot(runs["k"], runs[column], "o", color=_LINE, alpha=0.25, markersize=4, label="each run")
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.25)
    _label_k_axis(axes, best["k"].to_numpy())


def _label_k_axis(axes: "Axes", ks: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    axes.set_xlabel("k")
    if ks[-1] >= 10 * ks[0] and np.median(ks) < ks[-1] / 3:  # spaced by factors
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter("{x:g}")
    elif len(ks) <= _MOST_TICKS:
        axes.set_xticks(ks)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True))
