"""The answer for one tile, in the tile's shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._results.recovery import Recovery
from barm._stacks.facts import LAND, UNSEEN, Facts
from barm._stacks.tiles import Tile
from barm._support.status import Status
from barm._support.types import Array, Bools, Floats, Ints

ARRAYS = "matrix", "std", "predictive_std", "determined"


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

    def outlying(self) -> Bools:
        outlying = np.zeros((len(self.seen), self.solved.sum()), dtype=bool)
        if self.recovery and len(self.recovery.outliers[0]):
            outlying[self.recovery.outliers] = True
        return self._spread(outlying, False)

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
        unseen = [UNSEEN] if np.any(shown & ~self.solved) else []
        land = [LAND] if not shown.all() else []
        if result is None:
            lines |= dict.fromkeys(("thin_rows", "thin_columns"), np.zeros(0, np.intp))
            status = Status.UNDERDETERMINED if unseen else Status.CONVERGED
            error = float(np.sqrt(np.mean(self.usual[1, shown].real ** 2))) if unseen else None
            none = np.zeros((len(shape), 0), np.intp)
            return Facts(status, " ".join(unseen + land), 0, 0, error, 0, *counts, none, lines, ())
        lines["thin_rows"] = result.thin_rows + first[0]
        lines["thin_columns"] = columns(cells[:, result.thin_columns] + first[1:])
        return Facts(
            result.status,
            " ".join([result.advice, *unseen, *land]),
            result.noise,
            result.residual,
            result.expected_error,
            result.rank,
            *counts,
            np.nonzero(self.outlying()) + own,
            lines,
            result.history,
        )
