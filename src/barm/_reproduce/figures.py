"""The figure of each experiment that is made of trials."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from barm._plots import figure
from barm._reproduce.experiments import Panel
from barm._reproduce.summary import LABELS, Summary

_NAMES = {"gaussian": "Gaussian", "dct": "DCT", "completion, decaying": "decaying"}
_AXES = {"success": "FoS", "rank_success": "FoRS", "error": "mean relative error"}


def _style(method: str) -> dict[str, Any]:
    index = list(LABELS).index(method)
    return {
        "color": f"C{index}",
        "marker": "os^vDPX*"[index],
        "markersize": 5,
        "label": LABELS[method],
    }


def _title(panel: Panel) -> str:
    side = panel.settings[0].side
    return f"{side}×{side}, {_NAMES.get(panel.title, panel.title)}"


def _legend(drawing: Any, summary: Summary) -> None:
    entries: dict[str, Any] = {}
    for axes in drawing.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    drawing.suptitle(summary.experiment.title)
    if entries:
        drawing.legend(
            entries.values(), entries, loc="outside lower center", ncols=4, frameon=False
        )


def _sweeps(*measures: str) -> Callable[[Path, Summary], None]:
    def draw(path: Path, summary: Summary) -> None:
        plots = [(panel, measure) for measure in measures for panel in summary.experiment.panels]
        columns = len(summary.experiment.panels) if len(measures) > 1 else min(len(plots), 3)
        rows = -(-len(plots) // columns)
        with figure(path, max(2.8 * columns, 6.5), 2.3 * rows + 1.2) as drawing:
            grid = drawing.subplots(rows, columns, squeeze=False).ravel()
            for axes, (panel, measure) in zip(grid, plots, strict=True):
                ranks = [setting.rank for setting in panel.settings]
                # Methods often agree, so each is drawn a little to the side of the one before.
                shifts = np.linspace(-0.03, 0.03, len(panel.methods)) * np.ptp(ranks)
                for method, shift in zip(panel.methods, shifts, strict=True):
                    values = [getattr(summary.cell(s, method), measure) for s in panel.settings]
                    axes.plot(ranks + shift, values, linewidth=1, **_style(method))
                axes.set(xlabel="rank", ylabel=_AXES[measure], xticks=ranks)
                axes.set_title(_title(panel), fontsize=10)
                if measure != "error":
                    axes.set_ylim(-0.07, 1.07)
                elif len(measures) == 1:
                    axes.set_yscale("log")
            _legend(drawing, summary)

    return draw


def _bars(path: Path, summary: Summary) -> None:
    panels = summary.experiment.panels
    settings, methods = [s for panel in panels for s in panel.settings], panels[0].methods
    with figure(path, 8, 4.5) as drawing:
        for axes, measure in zip(drawing.subplots(2, sharex=True), _AXES, strict=False):
            for offset, method in enumerate(methods, start=-1):
                values = [getattr(summary.cell(setting, method), measure) for setting in settings]
                style = {key: _style(method)[key] for key in ("color", "label")}
                bars = axes.bar(np.arange(len(values)) + offset / 4, values, 0.24, **style)
                axes.bar_label(bars, fmt="%.1f", fontsize=8)
            axes.set(ylabel=_AXES[measure], ylim=(0, 1.15))
        labels = [f"{s.side}², rank {s.rank}\nFR {s.ratio:.2f}" for s in settings]
        axes.set_xticks(range(len(settings)), labels)
        _legend(drawing, summary)


def _curves(xlabel: str, ylabel: str, *, markers: bool) -> Callable[[Path, Summary], None]:
    def draw(path: Path, summary: Summary) -> None:
        panels = summary.experiment.panels
        with figure(path, 8, 3.3) as drawing:
            for axes, panel in zip(drawing.subplots(1, len(panels)), panels, strict=True):
                setting = panel.settings[0]
                for method in panel.methods:
                    if curve := summary.curve(setting, method):
                        style = _style(method) | (
                            {"fillstyle": "none"} if markers else {"marker": ""}
                        )
                        axes.plot(np.arange(1, len(curve) + 1), curve, **style)
                if not axes.lines:
                    axes.text(0.5, 0.5, "no such trial", ha="center", transform=axes.transAxes)
                axes.set_title(f"{_title(panel)}, rank {setting.rank}", fontsize=10)
                axes.set(xlabel=xlabel, ylabel=ylabel, yscale="linear" if markers else "log")
                axes.xaxis.get_major_locator().set_params(integer=True)
            _legend(drawing, summary)

    return draw


def _phase(path: Path, summary: Summary) -> None:
    (panel,) = summary.experiment.panels
    side = panel.settings[0].side
    sizes, ranks = (sorted({getattr(s, name) for s in panel.settings}) for name in ("size", "rank"))
    fractions, every = np.array(sizes) / side**2, np.linspace(0, 1, 200)
    with figure(path, 10, 3) as drawing:
        grid = drawing.subplots(1, len(panel.methods), sharey=True)
        for axes, method in zip(grid, panel.methods, strict=True):
            success = np.full((len(ranks), len(sizes)), np.nan)
            for setting in panel.settings:
                place = ranks.index(setting.rank), sizes.index(setting.size)
                success[place] = summary.cell(setting, method).success
            mesh = axes.pcolormesh(fractions, ranks, success, cmap="viridis", vmin=0, vmax=1)
            axes.plot(every, side * (1 - np.sqrt(1 - every)), "C3", label="information limit")
            axes.set(title=LABELS[method], xlabel="share of entries seen", xlim=(0.05, 0.95))
            axes.set_ylim(0, 0.72 * side)
        grid[0].set_ylabel(f"rank of a {side}×{side} matrix")
        grid[0].legend(frameon=False, loc="upper left")
        drawing.colorbar(mesh, ax=grid, label="share recovered", pad=0.01)


VIEWS: dict[str, Callable[[Path, Summary], None]] = {
    "success": _sweeps("success"),
    "error": _sweeps("error"),
    "success_and_error": _sweeps("success", "error"),
    "success_and_rank": _sweeps("success", "rank_success"),
    "bars": _bars,
    "spectra": _curves("index", "mean singular value in failures", markers=True),
    "convergence": _curves("iteration", "relative error", markers=False),
    "phase": _phase,
}
