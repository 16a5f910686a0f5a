"""`gate.py [--record] [FAMILY ...]`: error and coverage on many cases, beside recorded figures.

It fails if a family's error has risen by over 2% in the geometric mean, if a case's has by over
10%, or if a case's 90% intervals have moved away from 90%. It checks no times. Without BARM_DATA,
only the planted families run.
"""

import json
import multiprocessing
import os
import sys
from collections import Counter
from functools import cache, partial
from statistics import geometric_mean
from typing import NamedTuple

import array_cases
import film_cases
import log_cases
import mixed
import numpy as np
import pandas as pd
import real
import scan_cases
import series_cases
import tables
from common import HERE, heading, row, size_for, timed
from fields import clouds, weather
from scipy import sparse
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import barm

RECORD = HERE / "results" / "gate.json"
FAMILY_SLACK, CASE_SLACK = 1.02, 1.10
# Coverage may be anywhere in this range. Outside it, it may be this much further off than it was.
COVERAGE, COVERAGE_SLACK = (0.85, 0.96), 0.04
# Smaller errors are those of an exact fit.
EXACT = 1e-6


class Score(NamedTuple):
    error: float
    coverage: float | None
    weights: dict


def _score(mean, std, truth, cells, unit, result):
    errors = (np.asarray(mean) - truth)[cells]
    unit = np.broadcast_to(unit, truth.shape)[cells]
    error = max(float(np.sqrt(np.mean(np.abs(errors / unit) ** 2))), EXACT)
    inside = np.abs(errors) <= 1.645 * np.asarray(std)[cells]
    coverage = float(inside.mean()) if error > EXACT else None
    weights = Counter()
    for name, weight in result._weights.items():
        weights[name.split()[0]] += weight
    return Score(error, coverage, dict(+weights))


def completed(truth, hidden, unit=1.0, **options):
    result = barm.complete(np.where(hidden, np.nan, truth), **options)
    cells = hidden & ~np.isnan(truth)
    return _score(result.matrix, result.predictive_std, truth, cells, unit, result)


def imputed(truth, hidden, index=None, numbers=True, **options):
    given = pd.DataFrame(np.where(hidden, np.nan, truth), index)
    imputer, cells = barm.BARMImputer(**options).fit(given), hidden & ~np.isnan(truth) & numbers
    found = imputer.transform(given), imputer.transform_std(given)
    return _score(*found, truth, cells, np.nanstd(truth, axis=0), imputer)


def recovered(truth, A, b, *shape):
    result, body = barm.recover(A, b, *shape), np.abs(truth) > 0.4 * np.abs(truth).mean()
    std = result.std * (1.517 / 1.645 if np.iscomplexobj(truth) else 1)
    return _score(result.matrix, std, truth, body, 1.0, result)


def planted():
    def exact(shape, rank, ratio):
        problem = barm.problems.completion(shape, rank, size_for(shape, rank, ratio), seed=0)
        return completed(problem.matrix, np.isnan(problem.observed()))

    def decaying(shape, random):
        U, V = (random.standard_normal((length, 30)) for length in shape)
        return U / np.arange(1, 31) @ V.T + 0.1 * random.standard_normal(shape)

    def listed(shape, share, symmetric=False):
        truth, random = decaying(shape, np.random.default_rng(1)), np.random.default_rng(2)
        truth, chance = truth + truth.T if symmetric else truth, random.random(shape)
        seen = np.triu(chance < share) if symmetric else chance < share
        entries = sparse.coo_array((truth[seen], np.nonzero(seen)), shape)
        result = barm.complete(entries, structure="hermitian" if symmetric else None)
        cells = np.triu(~seen) if symmetric else ~seen
        return _score(result.matrix, result.predictive_std, truth, cells, 1.0, result)

    random = np.random.default_rng(0)
    yield "exact, FR 0.9", exact, (60, 60), 8, 0.9
    for shape in ((30, 20), (150, 80)):
        X = decaying(shape, random)
        yield f"decaying {shape[0]}×{shape[1]}", completed, X, random.random(shape) < 0.5
    yield "sparse", listed, (700, 500), 0.05
    yield "symmetric", listed, (120, 120), 0.4, True
    field = weather((40, 32, 32), 0)
    yield "cloudy field", completed, field, clouds(field.shape)
    yield "picture", completed, field[0], clouds(field.shape)[0]


def _made_series(rows, width, seed):
    """Two lasting causes, a daily cycle, and each column's own memory and noise."""
    random = np.random.default_rng(seed)
    shocks = random.standard_normal((rows, 2 + width))
    causes, own = lfilter([0.2], [1, -0.98], shocks[:, :2], 0), lfilter([0.2], [1, -0.8], shocks, 0)
    daily = np.sin(np.arange(rows)[:, None] * np.pi / 12 + random.random(width)) * (seed % 2)
    X = causes @ random.standard_normal((2, width)) + own[:, 2:] + daily
    X = (X + 0.05 * random.standard_normal(X.shape)) * 3 ** random.random(width) + 20
    return pd.DataFrame(X, pd.date_range("2020-01-01", periods=rows, freq="h"))


def _both(name, frame, hidden):
    X = frame.to_numpy()
    yield f"{name}, complete", completed, X, hidden, np.nanstd(X, axis=0)
    yield f"{name}, imputer", lambda: imputed(X, hidden, frame.index, ordered=True)


def short_series():
    for seed, shape in enumerate([(400, 1), (500, 1), (150, 4), (600, 5), (300, 20), (400, 20)]):
        frame = _made_series(*shape, seed)
        hidden = log_cases.runs(frame, 8, seed=seed) | log_cases.runs(frame, 1, seed=seed)
        yield from _both(f"{shape[0]}×{shape[1]}", frame, hidden)


def remedies():
    """A part of the suite of `time_suite.py`. Each error is divided by the best remedy's."""

    def relative(function, best, *arguments, **options):
        score = function(*arguments, **options)
        return score._replace(error=score.error / best)

    for name, frame, hidden in list(series_cases.cases(series_cases.MADE))[::7]:
        best, X = series_cases.best_remedy(frame, hidden), frame.to_numpy()
        yield name, partial(relative, imputed, best, ordered=True), X, hidden, frame.index


def series():
    for log, length, rows in [
        (log_cases.beijing, 10, 2000),
        (log_cases.car_parks, 1, None),
        (log_cases.car_parks, 100, None),
        (log_cases.solar, 10, None),
        (log_cases.groundwater, 10, None),
        (log_cases.air_quality, 1, 3000),
        (log_cases.air_quality, 100, 3000),
    ]:
        frame = log()[:rows]
        yield from _both(f"{log.__name__}, runs of {length}", frame, log_cases.runs(frame, length))


def matrices():
    for mask in (real.scattered, real.ends):
        for name, X, hidden in real.cases(mask):
            yield f"{name}, {mask.__name__}", completed, X, hidden


def arrays():
    traffic = list(array_cases.traffic())
    for name, given, truth, _ in [*traffic[1::2], *array_cases.pictures()]:
        part = slice(60 if name == "ERA5" else None)
        yield name, lambda t=truth[part], g=given[part]: completed(t, np.isnan(g), fill_unseen=True)


def samples():
    """The rows are shuffled, since their order is no business of the plain imputer."""
    for name, X in tables.real_tables():
        X = np.random.default_rng(0).permutation(X)[:2000]
        yield name, imputed, X, tables.scattered(X.shape, np.random.default_rng(0))
    for name in ("penguins", "abalone", "german_credit", "concrete"):
        X, categorical = mixed.table(name)
        X = np.random.default_rng(0).permutation(X)[:1000]
        hidden = np.random.default_rng(0).random(X.shape) < 0.2
        yield name, lambda X=X, h=hidden, c=categorical: imputed(X, h, None, ~c, categorical=c)


def operators():
    random, film = np.random.default_rng(0), film_cases.phantom((12, 48, 48))
    for coils in (None, film_cases.four_coils(film.shape)):
        A = barm.operators.kspace(film_cases.rows_kept(film.shape, random), coils)
        b = film_cases.noisy(A(film + 0j), random)
        yield f"scan, {'one coil' if coils is None else 'four coils'}", recovered, film + 0j, A, b
    for name, A, noise in [
        ("projections", film_cases.turning_radon(film.shape, 6), 0.1),
        ("blur", film_cases.blur_and_subsample(film.shape, random), 0.01),
    ]:
        b = film_cases.noisy(A @ film.ravel(), random, noise)
        yield name, recovered, film, A, b, film.shape
    picture = film_cases.phantom((3, 32, 32))[1]
    A = barm.operators.dense(random.standard_normal((400, 32, 32)))
    yield "picture", recovered, picture, A, A(picture)


def scans():
    """A part of the suite of `films.suite`."""
    cases = scan_cases.cases(film_cases.phantom, scan_cases.SHAPES[1:4])
    for name, X, arguments, _ in list(cases)[::3]:
        yield ", ".join(name), recovered, X, *arguments


PLANTED = planted, short_series, remedies, operators, scans
REAL = matrices, arrays, series, samples
FAMILIES = {family.__name__: family for family in PLANTED + REAL}


@cache
def _cases(family):
    return {name: case for name, *case in FAMILIES[family]()}


def _run(key):
    function, *arguments = _cases(key[0])[key[1]]
    with threadpool_limits(1):
        return timed(function, *arguments)


def _faults(name, score, error, coverage):
    if score.error > CASE_SLACK * error:
        yield f"{name}: the error has risen by {score.error / error - 1:.0%}."
    if coverage is not None and score.coverage is not None:
        low = min(COVERAGE[0], coverage - COVERAGE_SLACK)
        if not low <= score.coverage <= max(COVERAGE[1], coverage + COVERAGE_SLACK):
            yield f"{name}: 90% intervals cover {score.coverage:.0%}."


def report(family, found, recorded):
    """Prints a family's table, and gives its faults."""
    heading(family, "Error", "÷ recorded", "90% covers", "Recorded", "Seconds", "Weights")
    ratios, faults, total = [], [], Counter()
    for name, (score, seconds) in found.items():
        error, coverage = recorded.get(name, score)[:2]
        ratios.append(score.error / error)
        total.update(score.weights)
        shown = ("" if each is None else f"{each:.0%}" for each in (score.coverage, coverage))
        row(
            name,
            f"{score.error:.4g}",
            f"{ratios[-1]:.2f}",
            *shown,
            f"{seconds:.1f}",
            _listed(score.weights),
        )
        faults += _faults(f"{family}, {name}", score, error, coverage)
    mean, seconds = geometric_mean(ratios), sum(each[1] for each in found.values())
    row("All", "", f"{mean:.3f}", "", "", f"{seconds:.1f}", _listed(total, len(found)))
    return faults + [f"{family}: the error has risen by {mean - 1:.1%}."] * (mean > FAMILY_SLACK)


def _listed(weights, count=1):
    return ", ".join(f"{name} {weight / count:.0%}" for name, weight in weights.items())


def main(arguments):
    usual = [family.__name__ for family in PLANTED + REAL * bool(os.environ.get("BARM_DATA"))]
    families = [name for name in arguments if name != "--record"] or usual
    if set(families) - set(FAMILIES):
        sys.exit(f"The families are: {', '.join(FAMILIES)}.")
    recorded, faults = json.loads(RECORD.read_bytes()) if RECORD.exists() else {}, []
    keys = [(family, name) for family in families for name in _cases(family)]
    os.environ["NUMBA_NUM_THREADS"] = "1"
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.imap(_run, keys)
        for family in families:
            found = {name: next(results) for name in _cases(family)}
            faults += report(family, found, recorded.get(family, {}))
            recorded[family] = {name: _rounded(score) for name, (score, _) in found.items()}
    if "--record" in arguments:
        RECORD.write_text(_text(recorded), encoding="utf-8")
    elif faults:
        sys.exit("\n".join(["", *faults]))


def _rounded(score):
    weights = {name: round(weight, 2) for name, weight in score.weights.items()}
    return float(f"{score.error:.4g}"), score.coverage and round(score.coverage, 3), weights


def _text(recorded):
    """JSON with a line for each case, so that a change is easy to read."""

    def lines(pairs):
        return "{\n" + ",\n".join(f'"{name}": {text}' for name, text in pairs) + "\n}"

    families = (
        (f, lines((n, json.dumps(s)) for n, s in own.items())) for f, own in recorded.items()
    )
    return lines(families) + "\n"


if __name__ == "__main__":
    main(sys.argv[1:])
