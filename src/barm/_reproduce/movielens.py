"""The paper's table of MovieLens 1M results."""

from collections.abc import Sequence
from pathlib import Path

from barm._io.contents.ratings import read_ratings
from barm._io.options import ReadOptions
from barm._plots import figure
from barm._ratings import evaluation
from barm._ratings.recommender import Recommender
from barm._reproduce.mean_offset import MeanOffset
from barm._reproduce.summary import Table

# Weak and strong NMAE, as printed in the paper's table.
_PUBLISHED = {
    "URP": (0.4341, 0.4444),
    "Attitude": (0.4320, 0.4375),
    "MMMF": (0.4156, 0.4203),
    "IPCF": (0.4096, 0.4113),
    "E-MMMF": (0.4029, 0.4071),
    "GPLVM": (0.4026, 0.3994),
    "NBMC": (0.3916, 0.3992),
    "IRLS/GM": (0.3959, 0.3928),
    "BARM": (0.3942, 0.3898),
}


def experiment(path: Path, ratings: Path, splits: int) -> Table:
    given = read_ratings(ratings, ReadOptions())[0]
    table = {f"{name}, published": [(v, None) for v in pair] for name, pair in _PUBLISHED.items()}
    ours = {}
    for name, make in (("BARM with a mean offset", MeanOffset), ("Recommender", Recommender)):
        found = evaluation.averaged(list(evaluation.protocols(given, splits, make)))
        for label, suffix in (("rounded", ""), ("unrounded", "_unrounded")):
            ours[f"{name}, {label}"] = [found[f"weak{suffix}"], found[f"strong{suffix}"]]
    entries: list[tuple[str, Sequence[tuple[float, float | None]]]] = [
        *table.items(),
        *ours.items(),
    ]
    with figure(path, 9, 4) as drawing:
        for index, axes in enumerate(drawing.subplots(1, 2, sharey=True)):
            for name, pair in entries:
                value, error = pair[index]
                axes.errorbar(
                    [value], [name], xerr=error, fmt="o", color="C1" if name in ours else "C0"
                )
            axes.set(title=("Weak", "Strong")[index], xlabel="NMAE")
    header = ["method", "weak", "weak standard error", "strong", "strong standard error"]
    return header, [[name, *weak, *strong] for name, (weak, strong) in entries]
