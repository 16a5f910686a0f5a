"""What `complete` and `recover` return."""

from dataclasses import astuple, dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from barm._solvers.monitor import Step
from barm._support import archive, checks, memory
from barm._support.status import Status
from barm._support.types import Floats, Ints, Shape, freedom

_BLOCK = 2**16
_LINES = ("undetermined_rows", "undetermined_columns", "thin_rows", "thin_columns")
_FACTS: dict[str, Any] = {
    "noise": float,
    "advice": str,
    "method": str,
    "n_measurements": int,
    "residual": float,
    "expected_error": float | None,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recovery:
    """A recovered matrix, with an account of how far to trust it."""

    factors: tuple[Floats, Floats, Floats]
    """`U, s, Vt`, the thin SVD of the answer."""
    noise: float
    """The noise variance, learned or given. Zero for an exact fit."""
    status: Status
    advice: str
    """The status and every other caution, in plain sentences."""
    method: str
    history: tuple[Step, ...]
    n_measurements: int
    residual: float
    """`‖b − A(X)‖ / ‖b‖`."""
    expected_error: float | None
    """The root-mean-square error expected on new measurements, noise included, if estimated."""
    undetermined_rows: Ints
    """Rows whose unobserved entries the data cannot determine at this rank."""
    undetermined_columns: Ints
    thin_rows: Ints
    """Rows of a noisy matrix with so few entries that they are noticeably shrunk."""
    thin_columns: Ints

    @property
    def shape(self) -> Shape:
        return self.factors[0].shape[0], self.factors[2].shape[1]

    @property
    def rank(self) -> int:
        return len(self.factors[1])

    @property
    def degrees_of_freedom(self) -> int:
        """r(n + m − r)."""
        return freedom(self.shape, self.rank)

    @property
    def converged(self) -> bool:
        """False if the run ended early, or if the answer as a whole is a guess."""
        return self.status.converged

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @cached_property
    def matrix(self) -> Floats:
        """The dense answer, built on first use. With noise, observed entries are denoised too."""
        n, m = self.shape
        memory.require(n * m, f"The dense {n}×{m} matrix", "Use .predict or .factors instead.")
        U, s, Vt = self.factors
        return (U * s) @ Vt

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> Floats:
        """`matrix[rows, cols]`, without building the matrix. The indices broadcast."""
        i = checks.indices(rows, self.shape[0], "rows", from_end=True)
        j = checks.indices(cols, self.shape[1], "cols", from_end=True)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(f"rows {i.shape} and cols {j.shape} differ in shape.") from None
        U, s, Vt = self.factors
        values = np.empty(i.size)
        for start in range(0, i.size, _BLOCK):
            part = slice(start, start + _BLOCK)
            values[part] = (U[i.flat[part]] * Vt.T[j.flat[part]]) @ s
        return values.reshape(i.shape)[()]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, whole or not at all, as an NPZ file that `barm.load` reads."""
        U, s, Vt = self.factors
        arrays = {"U": U, "s": s, "Vt": Vt, **{name: getattr(self, name) for name in _LINES}}
        facts = {name: getattr(self, name) for name in _FACTS}
        facts.update(status=self.status.value, history=[astuple(step) for step in self.history])
        archive.write(Path(path), "recovery", arrays, facts)

    @classmethod
    def _restore(cls, saved: archive.Archive) -> "Recovery":
        U = saved.array("U", "f", (None, None))
        s, Vt = saved.array("s", "f", U.shape[1:]), saved.array("Vt", "f", (U.shape[1], None))
        return cls(
            factors=(U, s, Vt),
            status=Status(saved.fact("status", str)),
            history=tuple(Step(*step) for step in saved.fact("history", list)),
            **{name: saved.array(name, "i", (None,)) for name in _LINES},
            **{name: saved.fact(name, kind) for name, kind in _FACTS.items()},
        )

    def __repr__(self) -> str:
        n, m = self.shape
        noise = f"noise variance {self.noise:.3g}" if self.noise else "no noise"
        lines = [
            f"Recovery of a {n}×{m} matrix from {self.n_measurements:,} measurements",
            f"  rank {self.rank}, {noise}, relative residual {self.residual:.2g}",
            f"  {self.status.value} after {self.n_iter} iterations",
        ]
        if self.expected_error:
            lines[1] += f", expected error {self.expected_error:.3g}"
        if self.advice != Status.CONVERGED.message:
            lines.append(f"  {self.advice.removeprefix(Status.CONVERGED.message).strip()}")
        return "\n".join(lines)
