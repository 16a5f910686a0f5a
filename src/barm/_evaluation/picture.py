"""The picture of an evaluation."""

from typing import Any

import numpy as np

from barm._evaluation.advice import ranked
from barm._evaluation.remedies import NAMES
from barm._evaluation.scoring import Scoring, size_label
from barm._evaluation.trials import OURS
from barm._plots import as_typed

SIZE = 13, 4.4
_KINDS = {"known": "#d8dde3", "real gaps": "#323c4b", "hidden for the check": "#e67d1e"}
_MAP_SIDE, _POINTS = 600, 2500


def draw(figure: Any, scoring: Scoring) -> None:
    where, against, sizes = figure.subplots(1, 3, gridspec_kw={"wspace": 0.08})
    names = ranked(scoring)
    everyone = dict.fromkeys([OURS, *NAMES, *scoring.errors])  # So that each keeps its colour.
    colours = {name: f"C{number}" for number, name in enumerate(everyone)}
    _gaps(where, scoring)
    _fills(against, scoring, {n: colours[n] for n in (names[names[0] == OURS], OURS)})
    classes = np.unique(scoring.sizes)
    for name in names:
        errors = [scoring.judged(name, scoring.sizes == k) for k in classes]
        sizes.plot(classes, errors, "o-", color=colours[name], label=as_typed(name), markersize=4)
    sizes.set_xticks(classes, [size_label(k) for k in classes.tolist()], rotation=45)
    unit = ", in column deviations" if scoring.subject.names else ""
    sizes.set(title="Error by the size of the gap", xlabel="gaps in a run", ylabel=f"RMSE{unit}")
    sizes.set_ylim(0, 1.08 * sizes.get_ylim()[1])
    sizes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _gaps(axes: Any, scoring: Scoring) -> None:
    """Those of the first repeat. Of a stack, the frame in which most cells were hidden is shown."""
    from matplotlib.colors import ListedColormap

    subject, held, title = scoring.subject, scoring.trials.held[0], "Where the gaps are"
    kinds = np.where(held, 2, np.where(subject.seen, 0, np.where(subject.gaps, 1, np.nan)))
    while kinds.ndim > 2:
        number = int(np.sum(kinds.reshape(len(kinds), -1) == 2, axis=1).argmax())
        kinds, title = kinds[number], f"{title}, in frame {number}" if kinds.ndim == 3 else title
    (n, m), colours = kinds.shape, list(_KINDS.values())
    some = kinds[:: n // _MAP_SIDE + 1, :: m // _MAP_SIDE + 1]
    style = {"aspect": "auto", "interpolation": "nearest", "extent": (-0.5, m - 0.5, n - 0.5, -0.5)}
    axes.imshow(some, ListedColormap(colours), vmin=0, vmax=2, **style)
    axes.set(title=title, xlabel="column", ylabel="row")
    axes.locator_params(integer=True, min_n_ticks=1)
    if 0 < len(subject.names) <= 20:
        axes.set_xticks(range(m), [as_typed(str(name)[:12]) for name in subject.names], rotation=90)
        axes.set_xlabel("")
    for name, colour in _KINDS.items():
        axes.plot([], [], "s", color=colour, label=name)
    if np.isnan(some).any():
        axes.plot(
            [], [], "s", color="white", markeredgecolor="grey", label="never known, not filled"
        )
    axes.figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False
    )


def _fills(axes: Any, scoring: Scoring, colours: dict[str, str]) -> None:
    cells = np.flatnonzero(~scoring.is_category)
    cells = np.random.default_rng(0).permutation(cells)[:_POINTS]
    truth, centre = scoring.truth.real, np.zeros(len(cells))
    if scoring.subject.names:
        means = np.bincount(scoring.columns, truth) / np.maximum(np.bincount(scoring.columns), 1)
        centre = means[scoring.columns[cells]]
    for name, colour in colours.items():
        x, y = (
            (own[cells].real - centre) / scoring.units[cells]
            for own in (truth, scoring.fills[name])
        )
        axes.plot(x, y, ".", color=colour, label=as_typed(name), markersize=3, alpha=0.5)
    middle = float(np.median(x)) if len(cells) else 0.0
    axes.axline((middle, middle), slope=1, color="black", linewidth=0.7)
    unit = ", in deviations from the mean" if scoring.subject.names else ""
    axes.set(title="Fills of the hidden numbers", xlabel=f"true value{unit}", ylabel="fill")
    axes.legend(frameon=False, markerscale=3)
