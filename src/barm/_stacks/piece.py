"""The answer for one tile, in the tile's shape."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from barm._matrices.result import Recovery
from barm._stacks.tiles import Tile
from barm._support.status import Status
from barm._support.types import Array, Bools, Floats, Ints

ARRAYS = "matrix", "std", "predictive_std", "determined"
UNSEEN = (
    "Some cells are seen, but not in the frames around their gaps. Those gaps hold the cell's "
    "mean, and are guesses."
)


class Facts(NamedTuple):
    """What a result says beside its arrays. Places are those of the whole, with frames first."""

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
    history: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Piece:
    tile: Tile
    seen: Bools
    """In the tile's shape."""
    solved: Bools
    """For each cell of a frame, whether it is a column of the recovery."""
    recovery: Recovery | None
    usual: Floats
    """The mean and the deviation of each cell over all frames, for those that are not."""

    def _spread(self, values: Array | None, others: Any) -> Array:
        """From the recovery's frames × cells to the tile's core."""
        if values is None or not self.solved.all():
            kind = np.result_type(others, *[] if values is None else [values])
            table = np.empty((len(self.seen), len(self.solved)), kind)
            table[:] = others
            if values is not None:
                table[:, self.solved] = values
            values = table
        return np.ascontiguousarray(values.reshape(self.seen.shape)[self.tile.core])

    def array(self, name: str) -> Array:
        others = {"matrix": self.usual[0], "determined": False}.get(name, self.usual[1].real)
        return self._spread(getattr(self.recovery, name, None), others)

    def wild(self) -> Bools:
        wild = np.zeros((len(self.seen), self.solved.sum()), dtype=bool)
        if self.recovery and len(self.recovery.outliers[0]):
            wild[self.recovery.outliers] = True
        return self._spread(wild, False)

    def sample(self, count: int, noise: bool, seed: Any) -> Array:
        random, (mean, deviation) = np.random.default_rng(seed), self.usual
        draws: Any = self.recovery and self.recovery.sample(count, noise=noise, random_state=random)
        others = mean + deviation * random.standard_normal((count, 1))
        return np.stack(
            [self._spread(None if draws is None else draws[n], others[n]) for n in range(count)]
        )

    def facts(self, shape: tuple[int, ...]) -> Facts:
        """`shape` is that of the whole."""
        result, (whole, core) = self.recovery, self.tile
        seen, shown = self.seen[core], ~np.isnan(self.usual[0])
        gaps = ~seen & shown.reshape(self.seen.shape[1:])[core[1:]]
        guesses = gaps & ~self.array("determined")
        first = np.array([part.start for part in whole])[:, None]
        cells = np.array(np.unravel_index(np.flatnonzero(self.solved), self.seen.shape[1:]))

        def columns(places: Any) -> Ints:
            return np.asarray(np.ravel_multi_index(tuple(places), shape[1:]))

        own = np.array([part.start for part in self.tile.own])[:, None]
        lines = {
            "undetermined_rows": np.flatnonzero(guesses.reshape(len(seen), -1).any(1)) + own[0],
            "undetermined_columns": columns(np.nonzero(guesses.any(axis=0)) + own[1:]),
        }
        counts = int(seen.sum()), int(gaps.sum()), int(guesses.sum())
        unseen = [UNSEEN] * bool(np.any(shown & ~self.solved))
        if result is None:
            lines |= dict.fromkeys(("thin_rows", "thin_columns"), np.zeros(0, np.intp))
            status = Status.UNDERDETERMINED if unseen else Status.CONVERGED
            error = float(np.sqrt(np.mean(self.usual[1, shown].real ** 2))) if unseen else None
            none = np.zeros((len(shape), 0), np.intp)
            return Facts(status, " ".join(unseen), 0, 0, error, 0, *counts, none, lines, ())
        lines["thin_rows"] = result.thin_rows + first[0]
        lines["thin_columns"] = columns(cells[:, result.thin_columns] + first[1:])
        return Facts(
            result.status,
            " ".join([result.advice, *unseen]),
            result.noise,
            result.residual,
            result.expected_error,
            result.rank,
            *counts,
            np.nonzero(self.wild()) + own,
            lines,
            result.history,
        )


def merged(parts: list[Facts]) -> Facts:
    """The status is that of most of the gaps, unless some tile was cut short."""
    if len(parts) == 1:
        return parts[0]
    counts, gaps = np.array([(part.n_measurements, part.gaps) for part in parts], float).T + 1e-9
    shares = {part.status: 0.0 for part in parts}
    for part, weight in zip(parts, gaps + 1e-6 * counts, strict=True):
        shares[part.status] += weight
    cut = shares.keys() & {Status.STOPPED, Status.TIME_LIMIT, Status.MAX_ITER}
    status = max(cut or shares, key=lambda each: shares[each])
    guessed = sum(part.guessed for part in parts)
    advice = [status.message, f"It was solved in {len(parts):,} tiles."]
    if guessed:
        advice.append(f"Guesses: {guessed:,} gaps, which `determined` marks.")
    advice += [UNSEEN] * any(UNSEEN in part.advice for part in parts)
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
        max((part.history for part in parts), key=len),
    )
