"""Figures. Matplotlib is loaded only when one is drawn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from barm._support.extras import need
from barm._support.numbers import NORMAL_90
from barm._support.replacing import atomic, check_writable
from barm._support.types import Array, Bools, Floats

if TYPE_CHECKING:
    from barm._images.rectify import Rectification
    from barm._results.recovery import Recovery

_FORMATS = (".png", ".svg", ".pdf")
_KINDS = {"seen": (50, 60, 75), "determined": (175, 210, 235), "guessed": (230, 125, 30)}


def check_plot(path: Path | None) -> None:
    """Fail now, before any work is done, if the figure could not be saved."""
    if path is not None:
        if path.suffix.lower() not in _FORMATS:
            raise ValueError(f"Cannot plot to {path}: use one of {', '.join(_FORMATS)}.")
        check_writable(path)
        need("matplotlib", "plot", "Plotting")


def as_typed(text: object) -> str:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


@contextmanager
def figure(path: Path | None, width: float, height: float) -> Iterator[Any]:
    """A figure, sized in inches. It is saved when the block ends, or else is pyplot's."""
    matplotlib = need("matplotlib", "plot", "Plotting")
    module = need("matplotlib.figure" if path else "matplotlib.pyplot", "plot", "Plotting")
    with matplotlib.rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        make = module.Figure if path else module.figure
        yield (drawing := make(figsize=(width, height), layout="constrained"))
        if path:
            with atomic(path) as stream:
                drawing.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def plot_recovery(path: Path, result: "Recovery", kinds: Array | None = None) -> None:
    """The spectrum of the answer, and the residual and rank at each iteration.

    `kinds` adds a map of the cells: 0 where seen, 1 where determined, and 2 where guessed.
    """
    first = [] if kinds is None else ["map"]
    with figure(path, 10 + 4 * len(first), 4.5) as drawing:
        layout = [[*first, "s", "residual"], [*first, "s", "rank"]]
        axes = drawing.subplot_mosaic(layout, height_ratios=[2, 1])
        if kinds is not None:
            _draw_kinds(axes["map"], kinds, result.shape)
        size = "×".join(map(str, result.shape))
        drawing.suptitle(f"{size}, rank {result.rank}: {result.status.value}")

        s = result.factors[1][result.factors[1] > 0]
        axes["s"].set(title="Spectrum", xlabel="index", ylabel="singular value")
        if len(s):
            axes["s"].semilogy(np.arange(1, len(s) + 1), s, "o-", markersize=4)
            axes["s"].set(xlim=(0.5, len(s) + 0.5), ylim=(s[-1] / 10**0.6, s[0] * 10**0.6))
        else:
            axes["s"].text(0.5, 0.5, "rank 0", ha="center")

        axes["rank"].sharex(axes["residual"])
        axes["residual"].set(title="Convergence", ylabel="relative residual", yscale="log")
        axes["residual"].tick_params(labelbottom=False)
        axes["rank"].set(xlabel="iteration", ylabel="rank in use")
        for stage in dict.fromkeys(step.stage for step in result.history):
            steps = [step for step in result.history if step.stage == stage]
            counts = [step.iteration for step in steps]
            residuals = [max(step.residual, 1e-17) for step in steps]
            axes["residual"].plot(counts, residuals, ".", label=stage)
            axes["rank"].plot(counts, [step.rank for step in steps], ".")
        if result.history:
            axes["residual"].legend(
                title="solver's stage", frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
            )
        for axis in (axes["s"].xaxis, axes["rank"].xaxis, axes["rank"].yaxis):
            axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _draw_kinds(axes: Any, kinds: Array, shape: tuple[int, ...]) -> None:
    colours = np.array(list(_KINDS.values())) / 255
    extent = (-0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5)
    axes.imshow(colours[kinds], aspect="auto", interpolation="nearest", extent=extent)
    axes.set(title="Cells", xlabel="column", ylabel="row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    for number, name in enumerate(_KINDS):
        share = np.mean(kinds == number)
        axes.fill([], [], color=colours[number], label=f"{name} {share:.1%}")
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=3,
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )


def plot_frame(
    path: Path | None,
    panels: Sequence[Array],
    places: dict[str, Array | None],
    title: str,
    units: str,
) -> Any:
    """One frame as given, filled, and its deviation. `places` are its rows' and its columns'."""
    (down, rows), (across, columns) = places.items()
    height, width = panels[0].shape
    shape = float(np.clip(height / width, 0.4, 1.6))
    with figure(path, 13, 1.3 + 3.3 * shape) as drawing:
        drawing.suptitle(as_typed(title))
        everything = drawing.subplots(1, 3, sharex=True, sharey=True, gridspec_kw={"wspace": 0.06})
        y = np.arange(height) if rows is None else rows
        x = np.arange(width) if columns is None else columns
        low, high = np.nanmin(panels[1]), np.nanmax(panels[1])
        styles = [{"vmin": low, "vmax": high}] * 2 + [{"vmin": 0, "cmap": "magma"}]
        names = "As given", "Filled", "Standard deviation"
        for axes, panel, name, style in zip(everything, panels, names, styles, strict=True):
            image = axes.pcolormesh(x, y, panel, shading="nearest", rasterized=True, **style)
            axes.set(title=name, xlabel=as_typed(across), facecolor="0.85", box_aspect=shape)
            if name != names[0]:
                drawing.colorbar(image, label=as_typed(units))
        everything[0].set_ylabel(as_typed(down))
        everything[0].yaxis.set_inverted(rows is None)
    return drawing


def plot_imputation(
    path: Path | None,
    gaps: Bools,
    rows: int,
    names: Sequence[str],
    errors: Floats,
    baseline: Floats,
    categories: Sequence[int] = (),
    drawn: tuple[Floats, Floats] | None = None,
) -> Any:
    """Where the gaps are, and each column's held-out error beside that of filling with the mean.

    `gaps` may be an evenly spaced sample of the table's `rows`. With the table and a `drawn` copy,
    the numbers with most gaps also show their drawn values beside their known ones.
    """
    length, width = gaps.shape
    starts = np.unique(np.linspace(0, length, 400, endpoint=False).astype(int))
    share = np.add.reduceat(gaps, starts, dtype=float) / np.diff(starts, append=length)[:, None]
    counts = gaps.sum(axis=0) * ~gaps.all(axis=0) * ~np.isin(range(width), categories)
    shown = np.sort([c for c in np.argsort(-counts, kind="stable")[:4] if counts[c] and drawn])
    with figure(path, 10, 8.5 if len(shown) else 6) as drawing:
        top = drawing
        if drawn and len(shown):
            top, bottom = drawing.subfigures(2, height_ratios=[6, 2.5])
            _draw_histograms(bottom, [names[c] for c in shown], *(own[:, shown] for own in drawn))
        pattern, check = top.subplots(2, sharex=True, height_ratios=[3, 2])
        extent = (-0.5, width - 0.5, rows + 0.5, 0.5)
        pattern.imshow(
            share, "Greys", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent
        )
        pattern.set(title=f"Gaps, in black: {gaps.mean():.1%} of the cells", ylabel="row")
        pattern.yaxis.get_major_locator().set_params(integer=True)

        ratio = np.divide(errors, baseline, out=np.full(width, np.nan), where=baseline > 0)
        kinds = np.isin(np.arange(width), categories)
        for own, label in ((~kinds, "numbers: RMSE"), (kinds, "categories: share wrong")):
            if own.any():
                check.bar(np.flatnonzero(own), ratio[own], 0.8 if width < 150 else 1, label=label)
        check.axhline(1, color="C3", linestyle="--", label="filling with the mean or mode")
        check.set(title="Error on held-out cells", ylabel="BARM's error ÷ that of the mean")
        check.set_ylim(0, 1.25 * np.fmax.reduce(ratio, initial=1))
        check.legend(frameon=False, ncols=3, loc="upper right")
        ticks = range(0, width, -(-width // 50))
        labels = [as_typed(names[tick][:20]) for tick in ticks]
        check.set_xticks(ticks, labels, rotation=90, fontsize=8)
    return drawing


def _draw_histograms(drawing: Any, names: list[str], given: Floats, drawn: Floats) -> None:
    everything = drawing.subplots(1, len(names), squeeze=False)[0]
    for axes, name, known, whole in zip(everything, names, given.T, drawn.T, strict=True):
        seen, new = ~np.isnan(known), np.isnan(known) & ~np.isnan(whole)
        edges = np.histogram_bin_edges(whole[seen | new], min(len(np.unique(known[seen])), 20))
        axes.hist(known[seen], edges, density=True, alpha=0.5, label="known")
        axes.hist(whole[new], edges, density=True, histtype="step", linewidth=1.5, label="drawn")
        axes.set(xlabel=as_typed(name[:30]), yticks=[])
    everything[0].set_ylabel("share of the values")
    everything[-1].legend(frameon=False)


def plot_series(
    path: Path | None,
    names: Sequence[str],
    times: Array | None,
    X: Floats,
    fills: Floats,
    std: Floats,
) -> Any:
    """A few columns in time order, each over a stretch that has both values and gaps."""
    length = min(len(X), 400)
    totals = np.vstack([np.zeros(X.shape[1]), np.cumsum(~np.isnan(fills), axis=0)])
    shares = (totals[length:] - totals[: len(totals) - length]) / length
    mixed = shares * (1 - shares) ** 2
    shown = np.sort(np.argsort(-mixed.max(axis=0), kind="stable")[:4])
    places = np.arange(1, len(X) + 1) if times is None else times
    steps = np.diff(places).astype(float)
    absent = np.append(False, steps > 1.5 * np.median(steps) if len(steps) else [])
    with figure(path, 10, 1.3 + 1.8 * len(shown)) as drawing:
        part = f", each over the {length} rows that show its gaps best" if length < len(X) else ""
        drawing.suptitle(f"{len(shown)} of {X.shape[1]} columns{part}")
        for axes, column in zip(
            drawing.subplots(max(len(shown), 1), squeeze=False).flat, shown, strict=False
        ):
            rows = slice(start := int(mixed[:, column].argmax()), start + length)
            seen, band = X[rows, column], NORMAL_90 * np.nan_to_num(std[rows, column])
            whole = np.where(np.isnan(seen), fills[rows, column], seen)
            # The lines are broken where times have no row.
            breaks = np.flatnonzero(absent[rows])
            when = np.insert(places[rows], breaks, places[rows][breaks])
            seen, band, whole = (np.insert(own, breaks, np.nan) for own in (seen, band, whole))
            axes.fill_between(
                when,
                whole - band,
                whole + band,
                color="C1",
                alpha=0.3,
                linewidth=0,
                label="90% band",
            )
            axes.plot(when, whole, "C1", linewidth=1, label="filled")
            axes.plot(when, seen, "C0.-", linewidth=1, markersize=2, label="observed")
            axes.set_ylabel(as_typed(names[column][:40]))
            axes.tick_params(labelsize=8)
        handles = drawing.axes[0].get_legend_handles_labels()
        drawing.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
        drawing.axes[-1].set_xlabel("row" if times is None else "")
    return drawing


def draw_window(
    before: Any, after: Any, image: Any, result: "Rectification", straight: Any = None
) -> None:
    """The paper's figure: the window in red, the found quadrilateral in green, and the result."""
    top = 255 if image.dtype == np.uint8 else float(np.nanmax(image)) or 1.0
    for axes, pixels in ((before, image), (after, result.image if straight is None else straight)):
        (height, width), step = pixels.shape[:2], max(pixels.shape[:2]) // 1500 + 1
        small = np.atleast_3d(pixels[::step, ::step])
        shown = np.clip((small[..., :3] if small.shape[2] >= 3 else small[..., 0]) / top, 0, 1)
        axes.imshow(shown, "gray", vmin=0, vmax=1, extent=(-0.5, width - 0.5, height - 0.5, -0.5))
        axes.set_axis_off()
    x, y, width, height = result.window
    box = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [width - 1, height - 1] + [x, y]
    for corners, colour in ((box, "red"), (result.corners, "lime")):
        before.fill(*corners.T, fill=False, edgecolor=colour, linewidth=1.5)
