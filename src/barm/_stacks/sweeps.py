"""Refine a fit to some of a matrix's rows on all of them, a band of rows at a time.

Given the columns' factors, the rows are independent. So in a sweep each band finds its rows'
factors, and returns its sums for the columns' regressions: one map, and one small sum.
"""

import operator
import sys
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from barm._models.lowrank.certificate import Certificate
from barm._results.noise import CellNoise
from barm._results.recovery import Recovery
from barm._results.report import UNDETERMINED, named
from barm._results.uncertainty import Side, Uncertainty
from barm._support.monitor import Halt, Monitor
from barm._support.status import Status
from barm._support.types import Array, Factors, Floats

# Sweeps end when one lowers the mean squared residual by less than this share.
_MOST_SWEEPS, _SETTLED = 12, 0.002
# An entry is an outlier beyond this many deviations of the noise, and this many times the mean
# residual of its row. The rows are fitted again without those, at most this many times.
_OUTLYING, _OUTLYING_IN_ROW, _ROUNDS = 6.0, 3.0, 10
_LEAST_NOISE, _BATCH = 1e-22, 2**18


class _Lines(NamedTuple):
    """The factors of one side, and their errors, in a unit in which entries have a size of 1."""

    means: Floats
    covariances: Floats
    counts: Array

    @classmethod
    def solved(cls, grams: Floats, pulls: Floats, counts: Array, prior: Floats) -> "_Lines":
        """`prior` holds the second moments of a line's factors."""
        # Where a line has too few entries, rounding must not outweigh its prior.
        ridge = 1e-13 * np.einsum("iaa->ia", grams)[..., None] * np.eye(len(prior))
        covariances = np.linalg.inv(grams + ridge + np.linalg.inv(prior))
        return cls((covariances @ pulls[..., None])[..., 0], covariances, counts)


class _Model(NamedTuple):
    columns: _Lines
    priors: tuple[Floats, Floats]
    """For the rows, and for the columns."""
    noise: float
    unit: float
    robust: bool

    def variances(self, others: _Lines, side: int) -> Floats:
        """Those of an entry in each of the `others`: the noise, and that line's own doubt."""
        return np.asarray(
            self.noise + np.einsum("iab,ab->i", others.covariances, self.priors[side])
        )

    def sums(self, entries: Any, others: _Lines, side: int) -> tuple[Floats, Floats, Array]:
        """For the regression of each line of `entries`. A line that is in doubt counts for less."""
        entries = sparse.csr_array(entries)
        weighted, rank = others.means / self.variances(others, side)[:, None], others.means.shape[1]
        pattern = sparse.csr_array(
            (np.ones(entries.nnz), entries.indices, entries.indptr), entries.shape
        )
        grams = pattern @ (weighted[:, :, None] * others.means[:, None]).reshape(-1, rank**2)
        return grams.reshape(-1, rank, rank), entries @ weighted, pattern.sum(axis=1)


class _Band(NamedTuple):
    rows: _Lines
    kept: Any
    """Its entries, without the outliers."""
    outliers: Array
    squares: Floats
    """The sums of the squares of its residuals, and of its values."""


def _fitted(model: _Model, band: Any) -> _Band:
    entries = sparse.coo_array(band / model.unit)
    (rows, cols), kept = entries.coords, np.ones(entries.nnz, dtype=bool)
    far = _OUTLYING * np.sqrt(model.variances(model.columns, 0))
    for _ in range(_ROUNDS):
        own = sparse.csr_array((entries.data[kept], (rows[kept], cols[kept])), shape=band.shape)
        found = _Lines.solved(*model.sums(own, model.columns, 0), model.priors[0])
        missed = entries.data.copy()
        for at in (slice(first, first + _BATCH) for first in range(0, len(missed), _BATCH)):
            missed[at] -= np.einsum(
                "ea,ea->e", found.means[rows[at]], model.columns.means[cols[at]]
            )
        if not model.robust:
            break
        usual = np.bincount(rows, np.abs(missed) * kept, len(found.counts)) / (found.counts + 1e-9)
        limits = np.maximum(far[cols], _OUTLYING_IN_ROW * usual[rows])
        if np.array_equal(before := kept, kept := np.abs(missed) <= limits):
            break
    else:
        kept = before
    squares = np.array([np.sum(missed[kept] ** 2), np.sum(own.data**2)])
    return _Band(found, own, np.array([rows[~kept], cols[~kept]]), squares)


def _summed(model: _Model, band: Any) -> list[Array]:
    found = _fitted(model, band)
    return [*model.sums(found.kept.T, found.rows, 1), found.squares]


def _finished(model: _Model, band: Any) -> _Band:
    return _fitted(model, band)._replace(kept=None)


def _added(*parts: list[Array]) -> list[Array]:
    return [reduce(operator.add, own) for own in zip(*parts, strict=True)]


def _first_model(core: Recovery, entries: Any) -> _Model:
    """The columns are regressed on the core's rows, so that those which it lacks are in doubt."""
    (U, s, _), entries = core.factors, sparse.coo_array(entries)
    flat = [np.ravel_multi_index(at, entries.shape) for at in (entries.coords, core.outliers)]
    outlying = np.isin(flat[0], flat[1])
    kept = sparse.coo_array(
        (entries.data[~outlying], np.array(entries.coords)[:, ~outlying]), entries.shape
    )
    unit = float(np.sqrt(np.mean(kept.data**2)))
    priors = np.eye(len(s)), np.diag((s / unit) ** 2 / np.prod(entries.shape))
    noise = max(core.noise / unit**2, _LEAST_NOISE)
    thin = np.bincount(kept.coords[0], minlength=len(U)) < 2 * len(s)
    rows = _Lines(U * np.sqrt(len(U)), np.multiply.outer(thin, priors[0]), np.zeros(0))
    model = _Model(rows, priors, noise, unit, bool(outlying.any()))
    return model._replace(columns=_Lines.solved(*model.sums(kept.T / unit, rows, 1), priors[1]))


def refined(
    core: Recovery, entries: Any, bands: list[Any], monitor: Monitor, *, turned: bool
) -> Recovery:
    """`core` is the answer for some rows, which have these `entries`. The `bands` are delayed."""
    if not core.rank:
        raise ValueError("The rows of X that were solved first show no structure to share.")
    dask, model, status, last = (
        sys.modules["dask"],
        _first_model(core, entries),
        core.status,
        np.inf,
    )
    U, s, Vt = core.factors
    try:
        for _ in range(_MOST_SWEEPS):
            monitor.tick()
            shared = dask.delayed(model, traverse=False)
            sums = [dask.delayed(_summed)(shared, band) for band in bands]
            while len(sums) > 1:
                sums = [dask.delayed(_added)(*sums[at : at + 4]) for at in range(0, len(sums), 4)]
            grams, pulls, counts, (missed, size) = sums[0].compute()
            model = model._replace(columns=_Lines.solved(grams, pulls, counts, model.priors[1]))
            monitor.note("shared", core.rank, np.sqrt(missed / size), lambda: Factors(U, s, Vt.T))
            if missed > (1 - _SETTLED) * last or missed < _LEAST_NOISE * size:
                break
            last = missed
    except Halt as halt:
        status = halt.status
    shared = dask.delayed(model, traverse=False)
    found = dask.compute(*(dask.delayed(_finished)(shared, band) for band in bands))
    return _result(
        replace(core, status=status, history=tuple(monitor.history)), model, found, turned
    )


def _result(core: Recovery, model: _Model, bands: tuple[_Band, ...], turned: bool) -> Recovery:
    rows = _Lines(*map(np.concatenate, zip(*(band.rows for band in bands), strict=True)))
    starts = np.cumsum([0, *(len(band.rows.counts) for band in bands)])
    outlying = np.hstack(
        [np.add(b.outliers, [[at], [0]]) for b, at in zip(bands, starts, strict=False)]
    )
    (missed, size), count = np.sum([band.squares for band in bands], 0), int(rows.counts.sum())
    lines, rank = (rows, model.columns), core.rank
    shape = len(rows.counts), len(model.columns.counts)
    noise = bool(core.noise) * missed / max(count - rank * sum(shape), count / 10)
    pairs = zip(lines, model.priors[::-1], strict=True)
    variance = sum(np.sum(own.covariances.mean(axis=0) * prior) for own, prior in pairs)
    if turned:
        lines, shape, outlying = lines[::-1], shape[::-1], outlying[::-1]

    free = [own.counts < rank for own in lines]
    certificate = Certificate.of_lines((own.counts for own in lines), rank)
    sides = (
        Side(own.means, own.covariances, np.zeros((length, 0, rank)), np.zeros((length, 0, 0)))
        for own, length in zip(lines, shape, strict=True)
    )
    prior, none = (np.ones(shape[0]), np.ones(shape[1])), np.zeros(0, dtype=np.intp)
    errors = Uncertainty(certificate, prior, next(sides), next(sides), none, np.zeros(0), True)
    U, s, V = Factors.of_product(lines[0].means, lines[1].means)
    guessed = named(*(undetermined := [np.flatnonzero(own) for own in free]))
    status = core.status
    if status.converged and np.prod([1 - own.mean() for own in free]) < 0.5:
        status = Status.UNDERDETERMINED
    advice = [status.message, "The rank was learned from a part of the matrix."]
    if guessed:
        advice.append(UNDETERMINED.format(guessed))
    if outlying.size:
        advice.append(f"{outlying.shape[1]:,} outliers were set aside.")
    return Recovery(
        _mean=Factors(U, s * model.unit, V),
        noise=noise * model.unit**2,
        status=status,
        advice=" ".join(advice),
        method=core.method,
        history=core.history,
        n_measurements=count + outlying.shape[1],
        residual=float(np.sqrt(missed / size)),
        expected_error=float(np.sqrt(noise + variance)) * model.unit if noise else None,
        undetermined_rows=undetermined[0],
        undetermined_columns=undetermined[1],
        outliers=tuple(outlying[:, np.lexsort(outlying[::-1])]),
        _uncertainty=errors.in_units(model.unit, hermitian=False),
        _noise=CellNoise.even(shape, noise**0.5 * model.unit),
        _cautioned=bool(guessed),
    )
