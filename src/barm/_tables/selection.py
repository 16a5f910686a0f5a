"""Choose the shrinkage and the number of Gaussians on held-out cells."""

from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from barm._support.types import Bools, Floats
from barm._tables.gaussian import Mixture
from barm._tables.low_rank import LowRank
from barm._tables.model import Model
from barm._tables.patterns import Chunks

_FOLDS = 10
# A table with rows × columns² below this is cheap enough for more folds and a slower path.
_SMALL = 1e6
_MOST_STEPS, _PATIENCE = 150, 3
_FINAL_STEPS = 3
_NEGLIGIBLE = 1e-13
_SIZES, _ROWS_PER_GAUSSIAN = (3, 8, 20), 40
# A larger mixture is kept only if it lowers the held-out mean squared error by this fraction.
_WORTHWHILE = 0.03
_NORMAL_90 = 1.6448536269514722


class Check(NamedTuple):
    """What the held-out cells showed, in column standard deviations. NaN if none was held out."""

    errors: Floats
    """The root-mean-square error in each column."""
    baseline: Floats
    """The same for filling with the mean."""
    calibration: float
    """The factor on standard deviations that made 90% intervals cover 90%."""


class Selected(NamedTuple):
    """A mixture, and the prior under which EM can continue on more rows."""

    model: Mixture
    target: Floats
    strength: float


class _Step(NamedTuple):
    selected: Selected
    filled: Floats


def _is_small(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] ** 2 < _SMALL


def _folds(Z: Floats) -> list[Bools]:
    """Disjoint tenths of the observed cells: as many as it takes to judge by."""
    seen, group = ~np.isnan(Z), np.full(Z.shape, -1)
    cells = int(seen.sum())
    group[seen] = np.random.default_rng(0).permutation(cells) % _FOLDS
    needed = min(-(-(6000 if _is_small(Z.shape) else 2500) * _FOLDS // cells), cells)
    return [group == fold for fold in range(min(needed, _FOLDS))]


def _path(chunks: Chunks, model: Mixture, target: Floats, strength: float) -> Iterator[_Step]:
    """EM while the shrinkage falls. Stopping on this path is what chooses the shrinkage."""
    moments, rate = model.moments(chunks), 0.8 if _is_small(chunks.shape) else 0.7
    for step in count():
        current, filled = strength * rate**step, np.empty(chunks.shape)
        model = model.updated(moments, target, current)
        moments = model.moments(chunks, filled)
        yield _Step(Selected(model, target, current), filled)


def _single(chunks: Chunks) -> Iterator[_Step]:
    rows, width = chunks.shape
    return _path(chunks, Mixture.standard(width), np.eye(width), min(rows, 10 * width))


def _split(chunks: Chunks, single: _Step, size: int) -> Iterator[_Step]:
    """Start from k-means on the filled table, and shrink towards the single Gaussian."""
    from sklearn.cluster import kmeans_plusplus

    filled, psi = single.filled, single.selected.model.covariances[0]
    # Distinct jitter keeps ties, which rounding would break at random, out of the clustering.
    filled = filled + 1e-3 * np.random.default_rng(0).standard_normal(filled.shape)
    centres = kmeans_plusplus(filled, size, random_state=0)[0]
    for _ in range(10):
        nearest = np.argmax(filled @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        members = nearest == np.arange(size)[:, None]
        centres = (members @ filled + centres) / (members.sum(axis=1, keepdims=True) + 1)
    labels = members.T.astype(np.float64)
    residual = filled - labels @ centres
    covariances = [
        (residual[own].T @ residual[own] + len(psi) * psi) / (own.sum() + len(psi))
        for own in members
    ]
    start = Mixture((labels.sum(axis=0) + 1) / (len(filled) + size), centres, np.array(covariances))
    return _path(chunks, start, psi, len(psi))


class _Best(NamedTuple):
    score: float
    steps: tuple[_Step, ...]


def _best(
    paths: list[Iterator[_Step]], Z: Floats, held: list[Bools], most: int, gain: float
) -> _Best:
    """Walk the folds' paths together until the held-out error stops falling by `gain` a step.

    The score is the log of the mean squared error, plus a little of the mean log. So cells that
    can be predicted almost exactly still count once their errors are small.
    """
    best, stale = _Best(np.inf, ()), 0
    patience = _PATIENCE if sum(cells.sum() for cells in held) > 100 else 20
    for steps in islice(zip(*paths, strict=True), most):
        pairs = zip(steps, held, strict=True)
        squares = np.concatenate([(step.filled[h] - Z[h]) ** 2 for step, h in pairs]) + _NEGLIGIBLE
        score = float(np.log(squares.mean()) + 0.05 * np.log(squares).mean())
        stale = 0 if score < best.score - gain else stale + 1
        if score < best.score:
            best = _Best(score, steps)
        if stale == patience:
            break
    return best


def select_mixture(Z: Floats) -> tuple[Selected, Check]:
    held = _folds(Z)
    training = [np.where(cells, np.nan, Z) for cells in held]
    chunks = [Chunks(table) for table in training]
    best = single = _best([_single(each) for each in chunks], Z, held, _MOST_STEPS, 1e-3)
    for size in _SIZES:
        if size * _ROWS_PER_GAUSSIAN > len(Z) or best.score < np.log(1e-8):
            break
        paths = [_split(*pair, size) for pair in zip(chunks, single.steps, strict=True)]
        mixed = _best(paths, Z, held, 10, 1e-2)
        if mixed.score > best.score - _WORTHWHILE:
            break
        best = mixed

    # The first fold's model goes on with all cells, at the shrinkage that was chosen.
    (model, target, strength), everything = best.steps[0].selected, Chunks(Z)
    for _ in range(_FINAL_STEPS):
        model = model.updated(model.moments(everything), target, strength)
    models: list[Model] = [step.selected.model for step in best.steps]
    return Selected(model, target, strength), _check(models, training, Z, held)


def select_low_rank(Z: Floats) -> tuple[LowRank, Check]:
    held = _folds(Z)[:1]
    training = np.where(held[0], np.nan, Z)
    model, found = LowRank.fitted(training)
    return LowRank.fitted(Z, found)[0], _check([model], [training], Z, held)


def _check(models: list[Model], training: list[Floats], Z: Floats, held: list[Bools]) -> Check:
    parts = []
    for model, table, cells in zip(models, training, held, strict=True):
        mean, variance = model.condition(table, variances=True)
        assert variance is not None
        column = np.nonzero(cells)[1]
        means = np.nansum(table, axis=0) / np.maximum(np.sum(~np.isnan(table), axis=0), 1)
        parts.append((column, (mean - Z)[cells], means[column] - Z[cells], variance[cells]))
    column, errors, baseline, variance = map(np.concatenate, zip(*parts, strict=True))

    counts = np.bincount(column, minlength=Z.shape[1])
    by_column = [
        np.sqrt(np.bincount(column, each**2, Z.shape[1]) / np.where(counts, counts, np.nan))
        for each in (errors, baseline)
    ]
    scores = np.abs(errors) / np.sqrt(variance)
    # A little above 90%, since these same cells chose the model.
    level = min(0.9 + 0.5 / np.sqrt(len(scores)), 1.0)
    calibration = float(np.quantile(scores, level)) / _NORMAL_90 if len(scores) >= 10 else 1.0
    return Check(by_column[0], by_column[1], calibration)
