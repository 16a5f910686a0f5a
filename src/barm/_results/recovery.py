"""What `complete`, `recover` and `separate` return."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from barm._results.answer import ErrorBars
from barm._results.drawn import Drawn
from barm._results.noise import CellNoise
from barm._results.uncertainty import Uncertainty
from barm._support import archive, checks, memory
from barm._support.hermitian import STRUCTURES, Structure
from barm._support.monitor import Step
from barm._support.numbers import normal
from barm._support.status import Status
from barm._support.threads import serial_blas
from barm._support.types import (
    Array,
    Bools,
    Cells,
    Factors,
    Floats,
    Ints,
    Numbers,
    Shape,
    folded,
    freedom,
)

# Cells are worked out a tile, or this many numbers, at a time.
_TILE, _NUMBERS = 512, 2**22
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

    _mean: Factors | Numbers
    """An answer that has no plain rank is kept as it is, as frames × cells."""
    noise: float
    """The noise variance, learned or given. Zero for an exact fit."""
    status: Status
    """How the run ended."""
    advice: str
    """The status and every other caution, in plain sentences."""
    method: str
    """The method that was asked for."""
    history: tuple[Step, ...]
    """A `Step` for each iteration."""
    n_measurements: int
    """How many measurements were given, outliers included."""
    residual: float
    """`‖b − A(X)‖ / ‖b‖`, under the weights and without the outliers."""
    expected_error: float | None
    """The root-mean-square error expected in the gaps, noise included, unless there is none.

    For an operator that has no gaps, it is the error expected on new measurements.
    """
    undetermined_rows: Ints
    """Every guessed cell lies in one of these rows, or in one of the `undetermined_columns`."""
    undetermined_columns: Ints
    thin_rows: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """Rows of a noisy matrix with so few entries that they are noticeably shrunk."""
    thin_columns: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    outliers: tuple[Ints, ...] = field(default_factory=lambda: (np.zeros(0, dtype=np.intp),))
    """The measurements that were set aside as wild, as `np.nonzero` gives places in X or b."""
    structure: Structure | None = None
    _uncertainty: ErrorBars | None
    _noise: CellNoise
    _cautioned: bool = False
    """Whether the advice deserves a warning, even if the run converged."""
    _axes: tuple[int, ...] = ()
    """The shape of `matrix`, if it has more than two axes. The `factors` are of frames × cells."""
    _weights: Mapping[str, float] = field(default_factory=dict)
    """The share that each candidate had in the fills."""

    @cached_property
    def factors(self) -> tuple[Numbers, Floats, Numbers]:
        """`U, s, Vt`, the answer's thin SVD. With a structure, a row of Vt is ± that of Uᴴ."""
        with serial_blas():
            U, s, V = (
                self._mean if isinstance(self._mean, Factors) else Factors.of_matrix(self._mean)
            )
        return U, s, V.T

    @property
    def _kind(self) -> np.dtype[Any]:
        return (self._mean.U if isinstance(self._mean, Factors) else self._mean).dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `matrix`."""
        return self._axes or self._sides

    @property
    def _sides(self) -> Shape:
        mean = self._mean
        return (
            (len(mean.U), len(mean.V)) if isinstance(mean, Factors) else (len(mean), mean.shape[1])
        )

    @property
    def rank(self) -> int:
        """Where no rank stands out, the number of factors that the mean needs."""
        return self._mean.rank if isinstance(self._mean, Factors) else min(self._sides)

    @property
    def degrees_of_freedom(self) -> int:
        """r(n + m − r) numbers, which are complex if the matrix is complex and has no structure.

        A real symmetric matrix has nr − r(r − 1)/2.
        """
        symmetric = bool(self.structure) and self._kind.kind != "c"
        return freedom(self._sides, self.rank, symmetric=symmetric)

    @property
    def converged(self) -> bool:
        """False if the run ended early, or if the answer as a whole is a guess."""
        return self.status.converged

    @property
    def n_iter(self) -> int:
        """The length of `history`."""
        return len(self.history)

    @cached_property
    def matrix(self) -> Numbers:
        """The dense answer, built on first use. With noise, observed entries are denoised too."""
        if not isinstance(self._mean, Factors):
            return self._mean.reshape(self.shape)
        self._require_memory("matrix")
        with serial_blas():  # Or its last digits would depend on what other threads are solving.
            matrix = self._mean.dense()
        return (matrix + matrix.conj().T) / 2 if self.structure else matrix.reshape(self.shape)

    @cached_property
    def determined(self) -> Bools:
        """True in the cells that the data fix; the others are guesses. Built on first use.

        For noisy data, these are the cells that the measurements would fix at the rank found; or,
        if no rank stands out, those that they have narrowed well below their prior spread.
        """
        return self._dense(self._errors.determined, bool)

    @cached_property
    def std(self) -> Floats:
        """The standard deviation of each noise-free cell about `matrix`. Built on first use."""
        return self._dense(self._std, np.float64)

    @cached_property
    def predictive_std(self) -> Floats:
        """The standard deviation of a new measurement of each cell: `std` with the noise added."""
        return np.hypot(self.std, self._dense(self._noise.std, np.float64))

    def sample(self, n_draws: int, *, noise: bool = False, random_state: Any = None) -> Numbers:
        """Joint draws of the whole matrix, as an array of shape `(n_draws, *shape)`.

        Take any summary of each, such as the mean of a region, to get an interval for it. They have
        the mean `matrix` and the deviation `std`; with `noise`, `predictive_std`. `random_state`
        is anything that `numpy.random.default_rng` takes.
        """
        n_draws, (n, m), kind = checks.count(n_draws, "n_draws"), self._sides, self._kind
        errors, random = self._errors, np.random.default_rng(random_state)
        size = (n_draws + 6.0) * n * m * kind.itemsize / 8
        memory.require(size, f"{n_draws:,} draws of a {n}×{m} matrix", "Ask for fewer at a time.")
        std, variances = self.std.reshape(n, m), self._dense(errors.variances, float).reshape(n, m)
        stretch = std / np.sqrt(np.where(variances > 0, variances, np.inf))
        guesses = np.where(variances > 0, 0, std)
        scatter = self._dense(self._noise.std, np.float64).reshape(n, m) if noise else None
        draws = np.empty((n_draws, n, m), kind)
        with serial_blas():
            for draw in draws:
                draw[:] = errors.deviation(random) * stretch
                if guesses.any():  # A line's guesses err together, so that they do not average out.
                    lines = np.add.outer(normal(random, n, kind), normal(random, m, kind))
                    draw += guesses * lines / np.sqrt(2)
                if scatter is not None:
                    draw += scatter * normal(random, (n, m), kind)
                if self.structure:
                    diagonal = draw.diagonal().real + draw.diagonal().imag
                    draw[:] = np.triu(draw, 1) + np.triu(draw, 1).conj().T + np.diag(diagonal)
        draws += self.matrix.reshape(n, m)
        return draws.reshape(n_draws, *self.shape)

    @overload
    def predict(
        self, rows: ArrayLike, cols: ArrayLike, return_std: Literal[False] = False
    ) -> Numbers: ...

    @overload
    def predict(
        self, rows: ArrayLike, cols: ArrayLike, return_std: Literal[True]
    ) -> tuple[Numbers, Floats]: ...

    def predict(
        self, rows: ArrayLike, cols: ArrayLike, return_std: bool = False
    ) -> Numbers | tuple[Numbers, Floats]:
        """`matrix[rows, cols]`, and with `return_std` also `std[rows, cols]`; nothing is dense.

        The indices broadcast. With more than two axes, they are those of frames × cells.
        """
        values = self._at(rows, cols, self._values, self._kind.type)
        return (values, self._at(rows, cols, self._std, np.float64)) if return_std else values

    def is_determined(self, rows: ArrayLike, cols: ArrayLike) -> Bools:
        """`determined[rows, cols]`, with nothing dense."""
        return self._at(rows, cols, self._errors.determined, bool)

    @property
    def _errors(self) -> ErrorBars:
        if self._uncertainty is None:
            raise ValueError(
                "This result has no error bars and no record of determined cells: it was saved "
                "in recovery format 1, which holds none. Solve the problem again."
            )
        return self._uncertainty

    def _values(self, cells: Cells) -> Floats:
        if not isinstance(self._mean, Factors):
            return self._mean.ravel()[cells.flat(self._sides)]
        U, s, V = self._mean
        return cells.pair(U[cells.rows] * s, V[cells.cols])

    def _std(self, cells: Cells) -> Floats:
        return self._errors.std(cells, self._values(cells))

    def _require_memory(self, what: str) -> None:
        n, m = self._sides
        memory.require(n * m, f"The dense {n}×{m} {what}", "Use .predict or .factors instead.")

    def _dense(self, compute: Callable[[Cells], Array], kind: type) -> Array:
        self._require_memory("array")
        return self._tiled(compute, kind, *map(np.arange, self._sides)).reshape(self.shape)

    @staticmethod
    def _tiled(compute: Callable[[Cells], Array], kind: type, rows: Ints, cols: Ints) -> Array:
        out: Array = np.empty((len(rows), len(cols)), kind)
        for top, left in product(*(range(0, length, _TILE) for length in out.shape)):
            down, across = slice(top, top + _TILE), slice(left, left + _TILE)
            out[down, across] = compute(Cells(rows[down], cols[across], True))
        return out

    @staticmethod
    def _places(rows: ArrayLike, cols: ArrayLike, shape: Shape) -> tuple[Ints, ...]:
        i = checks.indices(rows, shape[0], "rows", from_end=True) % shape[0]
        j = checks.indices(cols, shape[1], "cols", from_end=True) % shape[1]
        try:
            return np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(f"rows {i.shape} and cols {j.shape} differ in shape.") from None

    def _at(
        self, rows: ArrayLike, cols: ArrayLike, compute: Callable[[Cells], Array], kind: type
    ) -> Array:
        i, j = self._places(rows, cols, self._sides)
        out: Array = np.empty(i.size, kind)
        step = _NUMBERS // (self._uncertainty.width if self._uncertainty else 64) + 1
        for start in range(0, i.size, step):
            part = slice(start, start + step)
            out[part] = compute(Cells(i.flat[part], j.flat[part]))
        return out.reshape(i.shape)[()]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, whole or not at all, as an NPZ file that `barm.load` reads."""
        archive.write(Path(path), "recovery", *self._state())

    def _state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {name: getattr(self, name) for name in _LINES}
        if isinstance(self._mean, Factors):
            arrays |= dict(zip(("U", "s", "Vt"), self.factors, strict=True))
        else:
            arrays["matrix"] = self._mean
        facts = {name: getattr(self, name) for name in _FACTS}
        facts.update(
            status=self.status.value,
            structure=self.structure,
            history=[astuple(step) for step in self.history],
        )
        arrays["outliers"] = np.array(self.outliers)
        arrays["axes"] = np.array(self._axes, np.intp)
        facts["error_bars"] = self._uncertainty is not None
        facts["sampled"] = isinstance(self._uncertainty, Drawn)
        arrays |= self._noise.state()
        if self._uncertainty:
            more_arrays, more_facts = self._uncertainty.state()
            arrays, facts = arrays | more_arrays, facts | more_facts
        return arrays, facts

    @classmethod
    def _restore(cls, saved: archive.Archive) -> "Recovery":
        mean: Factors | Numbers
        if "matrix" in saved:
            mean = saved.array("matrix", "fc", (None, None))
            shape = len(mean), mean.shape[1]
        else:
            U = saved.array("U", "fc", (None, None))
            s, Vt = saved.array("s", "f", U.shape[1:]), saved.array("Vt", "fc", (U.shape[1], None))
            mean, shape = Factors(U, s, Vt.T), (len(U), Vt.shape[1])
        structure = saved.fact("structure", str | None)
        if structure is not None and (structure not in STRUCTURES or shape[0] != shape[1]):
            raise ValueError("its structure is not valid")
        axes = tuple(saved.array("axes", "i", (None,)).tolist())
        if axes and (min(axes) < 1 or folded(axes) != shape):
            raise ValueError("its axes do not match its factors")
        errors: ErrorBars | None = None
        if saved.fact("error_bars", bool):
            kind = Drawn if saved.fact("sampled", bool) else Uncertainty
            errors = kind.restore(saved, shape, hermitian=bool(structure))
        return cls(
            _mean=mean,
            _uncertainty=errors,
            _noise=CellNoise.restore(saved, shape),
            _axes=axes,
            structure=structure,
            outliers=tuple(saved.array("outliers", "i", (None, None))),
            status=Status(saved.fact("status", str)),
            history=tuple(Step(*step) for step in saved.fact("history", list)),
            **{name: saved.array(name, "i", (None,)) for name in _LINES},
            **{name: saved.fact(name, kind) for name, kind in _FACTS.items()},
        )

    def __repr__(self) -> str:
        size, noun = "×".join(map(str, self.shape)), "array" if self._axes else "matrix"
        kind = "complex " if self._kind.kind == "c" else ""
        if self.structure:
            plain = "Hermitian " if kind else "symmetric "
            kind = f"{kind}positive semidefinite " if self.structure == "psd" else plain
        return self._summary(f"Recovery of a {size} {kind}{noun}", f"rank {self.rank}")

    def _summary(self, title: str, rank: str) -> str:
        noise = f"noise variance {self.noise:.3g}" if self.noise else "no noise"
        lines = [
            f"{title} from {self.n_measurements:,} measurements",
            f"  {rank}, {noise}, relative residual {self.residual:.2g}",
            f"  {self.status.value} after {self.n_iter} iterations",
        ]
        if self.expected_error:
            lines[1] += f", expected error {self.expected_error:.3g}"
        if self.advice != Status.CONVERGED.message:
            lines.append(f"  {self.advice.removeprefix(Status.CONVERGED.message).strip()}")
        return "\n".join(lines)
