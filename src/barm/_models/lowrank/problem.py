"""A recovery problem, in the solvers' units."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from barm._linalg.base import Operator
from barm._linalg.pattern import Pattern
from barm._models.lowrank.rounding import Rounding
from barm._models.lowrank.scales import Scales, evening_units, line_scales
from barm._support.monitor import Lift
from barm._support.numbers import is_complex
from barm._support.types import Bools, Factors, Floats, Ints

# A relative residual below this is rounding error of double precision.
EXACT = 1e-11
# A relative residual below this meets `noise=0`. It admits data stored in single precision.
FEASIBLE = 1e-6
# A fit is exact if it leaves no more than this many times the rounding, which allows for values
# that were computed in single precision, and not only stored in it.
_SLACK = 3.0
# Where the rounding is this share of the values, a fit of too high a rank can come as close to
# them. It then takes this share of spare measurements to tell.
FEW_DIGITS, _TELLING = 3e-3, 1 / 3
# Values count as tied if two are equal with this chance.
_TIED = 0.02
# Gaussian factors of rank 4 give rows and columns this `Scales.spread`, which does no harm.
EVEN = 0.5
# From this many spare measurements, a step is dear and chance plays little part in a fit.
_PLENTY = 5e5


class SolverOptions(NamedTuple):
    """What was asked of the default. `rank` and `noise`, a variance, are None to be learned."""

    rank: int | None
    noise: float | None
    robust: bool
    """Whether some measurements may be wild, and some lines noisier than others."""
    full_form: bool = False
    """Whether the paper's own form may be tried."""


class Problem:
    """Find a low-rank X with `operator(X) ≈ values`."""

    def __init__(
        self,
        operator: Operator,
        values: Floats,
        *,
        white: bool = False,
        units: Scales | None = None,
        lift: Lift | None = None,
        rounding: Rounding = Rounding(),  # noqa: B008
    ) -> None:
        """The matrix as given is this one times `units`, or is reached through `lift`."""
        self._white, self.units, self._lift, self.rounding = white, units, lift, rounding
        self.operator, self.values = operator, values
        self.shape, self.size = operator.shape, operator.size
        self.kind: Any = complex if is_complex(values) else operator.kind
        self.norm = float(np.linalg.norm(values))

    def admitted(self, estimate: Factors) -> Factors:
        """The nearest matrix of the kind of number, and of the structure, that is sought."""
        U, V = (np.asarray(factor, self.kind) for factor in (estimate.U, estimate.V))
        if not (self.operator.structure and estimate.rank):
            return Factors(U, estimate.s, V)
        found = self.operator.nearest(U * estimate.s, V, estimate.rank)
        return found.select(found.s > 0)

    def residual(self, estimate: Factors) -> Floats:
        if not estimate.rank:
            return self.values
        return self.operator.residual(self.values, estimate.U * estimate.s, estimate.V)

    def relative(self, residual: Floats) -> float:
        return float(np.linalg.norm(residual)) / (self.norm or 1.0)

    @cached_property
    def grain(self) -> float:
        """The relative residual that rounding alone gives the true matrix."""
        each = self.rounding.deviations
        return (
            0.0
            if each is None or not self.norm
            else float(np.sqrt(np.mean(each**2) * self.size)) / self.norm
        )

    def tolerance(self, rank: int) -> float:
        """The relative residual below which a fit of this rank may be exact."""
        free = min((max(self.spare(rank), 0) + 2) / self.size, 1)
        if self.grain > FEW_DIGITS and free < _TELLING:
            return EXACT
        return max(EXACT, _SLACK * self.grain * free**0.5)

    @property
    def precisions(self) -> Floats | None:
        """Weights that would even the rounding, and keep its mean variance."""
        each = self.rounding.deviations
        return None if each is None or len(each) == 1 else np.mean(each**2) / each**2

    @cached_property
    def ties(self) -> Ints:
        """How often each value occurs in a sample of the measurements, commonest first."""
        sample = self.values[:: self.size // 20_000 | 1]
        return np.sort(np.unique(sample, return_counts=True)[1])[::-1]

    @property
    def is_tied(self) -> bool:
        """Whether values repeat, as counts and scores do, and products of sparse factors."""
        return bool(self.ties @ (self.ties - 1) > _TIED * self.ties.sum() ** 2)

    def require_consistent(self, options: SolverOptions) -> None:
        if options.noise == 0 and not options.rank and self.conflict > FEASIBLE:
            raise ValueError(
                "noise=0 cannot be met: repeated or dependent measurements contradict each other "
                f'(by {self.conflict:.1e} of their size). Use noise="auto".'
            )

    def subset(self, keep: Bools) -> "Problem":
        operator, rounding = self.operator.subset(keep), self.rounding.subset(keep)
        return Problem(operator, self.values[keep], units=self.units, rounding=rounding)

    def weighted(self, weights: Floats | None) -> "Problem":
        """With these relative precisions. A measurement whose weight is zero is left out."""
        if weights is None:
            return self
        if not (keep := weights > 0).all():
            return self.subset(keep).weighted(weights[keep])
        if np.all(weights == 1):
            return self
        scale = np.sqrt(weights)
        operator, rounding = self.operator.scaled(scale), self.rounding.times(scale)
        return Problem(operator, self.values * scale, units=self.units, rounding=rounding)

    def in_units(self, units: Scales | None) -> "Problem":
        """Entries of the matrix divided by a number for each row and one for each column."""
        if units is None:
            return self
        assert isinstance(self.operator, Pattern)
        unit = units.at(self.operator)
        rounding = self.rounding.times(1 / unit)
        return Problem(self.operator, self.values / unit, units=units, rounding=rounding)

    @property
    def evened(self) -> "Problem":
        """The same problem, in units under which no line's entries weigh more than another's."""
        if not isinstance(pattern := self.operator, Pattern) or pattern.scale is None:
            return self
        units = evening_units(pattern)
        operator = pattern.scaled(units.at(pattern))
        return Problem(operator, self.values, units=units, rounding=self.rounding)

    @cached_property
    def sizes(self) -> Scales | None:
        """How large the entries of each row and each column are, if they differ much."""
        if not isinstance(self.operator, Pattern):
            return None
        sizes = line_scales(self.operator, self.operator.unscaled(self.values))
        return sizes if sizes.spread > EVEN else None

    @property
    def unit(self) -> Floats:
        """What each measurement was divided by."""
        pattern = self.operator
        return self.units.at(pattern) if self.units and isinstance(pattern, Pattern) else np.ones(1)

    def lift(self, estimate: Factors) -> Factors:
        if self.units:
            return estimate.scaled(self.units.rows, self.units.cols)
        return self._lift(estimate) if self._lift else estimate

    def lower(self, estimate: Factors) -> Factors:
        """An estimate of the matrix as given, in these units."""
        return estimate.scaled(1 / self.units.rows, 1 / self.units.cols) if self.units else estimate

    def step_work(self, rank: int) -> float:
        """The multiply-adds that a step takes beside its linear system."""
        return 1e6 + 3 * self.operator.product_work(rank) + 4.0 * sum(self.shape) * rank**2

    @cached_property
    def _whitening(self) -> tuple["Problem | None", float]:
        if self._white:
            return None, 0.0
        operator, values, conflict = self.operator.whiten(self.values)
        if operator is self.operator:
            return None, conflict / (self.norm or 1.0)
        rounding = self.rounding
        if self.grain:
            size = self.grain * np.linalg.norm(values) / np.sqrt(len(values))
            rounding = rounding._replace(deviations=np.array([size]))
        return Problem(operator, values, rounding=rounding), conflict / (self.norm or 1.0)

    @property
    def whitened(self) -> "Problem":
        """The same constraints as orthonormal measurements. Noise in them is no longer white."""
        return self._whitening[0] or self

    def tempered(self, estimate: Factors) -> "Problem | None":
        """The problem reweighted for the noise that the residual of `estimate` shows, if any."""
        found = self.operator.temper(self.values, self.residual(estimate))
        return found and Problem(*found, white=True)

    @property
    def conflict(self) -> float:
        """The relative misfit that repeated or dependent measurements force on every matrix."""
        return self._whitening[1]

    @cached_property
    def _freedoms(self) -> list[int]:
        """Degrees of freedom by rank, up to the first rank that can fit any data."""
        freedoms = self.operator.freedoms()
        # Where they stop rising, every row or column is fitted already.
        freedoms[1:][np.diff(freedoms) <= 0] = self.size + 1
        enough = np.flatnonzero(freedoms >= self.size)
        return list(freedoms[: enough[0] + 1 if len(enough) else None].tolist())

    @cached_property
    def rank_limit(self) -> int:
        """The information limit: the highest rank with no more freedom than measurements."""
        return len(self._freedoms) - 1 - (self._freedoms[-1] > self.size)

    @property
    def structured(self) -> bool:
        """Whether the measurements are entries in a pattern that is far from uniform."""
        return isinstance(self.operator, Pattern) and self.operator.structured

    @property
    def is_complete(self) -> bool:
        """Whether the measurements, if independent, are enough for a matrix of any rank."""
        return self.size >= self.operator.dimension

    def is_ample(self, rank: int) -> bool:
        """Whether very many measurements are spare at this rank, and most of them all."""
        return self.spare(rank) > max(_PLENTY, self.size / 2)

    def spare(self, rank: float) -> float:
        """Measurements beyond the degrees of freedom of this rank; negative past the limit."""
        table = self._freedoms
        if rank > len(table) - 1:
            return -1.0
        low = int(rank)
        high = min(low + 1, len(table) - 1)
        return self.size - table[low] - (rank - low) * (table[high] - table[low])
