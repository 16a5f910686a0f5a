"""What a tiled result says beside its arrays. It is put together from its tiles' results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from barm._support.monitor import Step
from barm._support.status import CUT_SHORT, Status
from barm._support.types import Ints

UNSEEN = (
    "Some cells are seen, but not in the frames around their gaps. Those gaps hold the cell's "
    "mean, and are guesses."
)
LAND = (
    "Cells that no frame shows are taken for land, and stay empty. To fill them, pass "
    "fill_unseen=True, or --fill-unseen to the command."
)


class Facts(NamedTuple):
    """Places are those of the whole, with frames first."""

    status: Status
    advice: str
    noise: float
    residual: float
    expected_error: float | None
    rank: int
    n_measurements: int
    gaps: int
    guessed: int
    outliers: Ints
    lines: dict[str, Ints]
    history: tuple[Step, ...]


def merged(parts: list[Facts]) -> Facts:
    """The status is that of most of the gaps, unless some tile was cut short."""
    if len(parts) == 1:
        return parts[0]
    counts, gaps = np.array([(part.n_measurements, part.gaps) for part in parts], float).T + 1e-9
    shares = {part.status: 0.0 for part in parts}
    for part, weight in zip(parts, gaps + 1e-6 * counts, strict=True):
        shares[part.status] += weight
    cut = shares.keys() & set(CUT_SHORT)
    status = max(cut or shares, key=lambda each: shares[each])
    guessed = sum(part.guessed for part in parts)
    advice = [status.message, f"It was solved in {len(parts):,} tiles."]
    if guessed:
        advice.append(f"{guessed:,} gaps are guesses; `determined` is false in them.")
    advice += [each for each in (UNSEEN, LAND) if any(each in part.advice for part in parts)]
    steps = [step for part in parts for step in part.history]
    error = np.average([(part.expected_error or 0) ** 2 for part in parts], weights=gaps) ** 0.5
    return Facts(
        status,
        " ".join(advice),
        float(np.average([part.noise for part in parts], weights=counts)),
        float(np.average([part.residual**2 for part in parts], weights=counts) ** 0.5),
        float(error) or None,
        max(part.rank for part in parts),
        sum(part.n_measurements for part in parts),
        sum(part.gaps for part in parts),
        guessed,
        np.hstack([part.outliers for part in parts]),
        {
            name: np.unique(np.concatenate([part.lines[name] for part in parts]))
            for name in parts[0].lines
        },
        tuple(replace(step, iteration=number) for number, step in enumerate(steps, start=1)),
    )
