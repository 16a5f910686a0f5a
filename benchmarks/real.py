"""Real matrices, videos and pictures, with default arguments, beside tuned peers."""

import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from common import data_folder, heading, main, row, timed, timed_alone
from tables import soft_impute

import barm
from barm._plots import figure


def scattered(shape, random):
    return random.random(shape) > 0.4


def ends(shape, random):
    """Two rows in three stop early, as in a panel or a forecast."""
    n, m = shape
    return (np.arange(m) >= random.uniform(0.4, 1, (n, 1)) * m) & (random.random((n, 1)) < 2 / 3)


def cases(mask):
    """Each matrix's name, its values, and the known cells that are hidden."""
    with np.load(data_folder() / "matrices.npz") as matrices:
        for name, X in matrices.items():
            yield name, X, mask(X.shape, np.random.default_rng(0)) & ~np.isnan(X)


def rmse(estimate, X, cells):
    return float(np.sqrt(np.mean((estimate - X)[cells] ** 2)))


def peer(X, thorough=False):
    """SoftImpute, about the columns' means."""
    means = np.nansum(X, axis=0) / np.maximum(np.sum(~np.isnan(X), axis=0), 1)
    return means + soft_impute(X - means, np.geomspace(0.5, 1e-3, 10), thorough=thorough)


def _compiled():
    for _, X, hidden in list(cases(scattered))[:7]:
        barm.complete(np.where(hidden, np.nan, X)[:400, :100])


def matrices():
    _compiled()
    for mask in (scattered, ends):
        heading(
            *(mask.__name__.capitalize(), "RMSE", "÷ quick", "÷ thorough", "90% covers"),
            *("`expected_error` ÷ RMSE", "Seconds", "÷ quick", "÷ thorough"),
        )
        ratios, covered = [], []
        for name, X, hidden in cases(mask):
            result, seconds = timed(barm.complete, given := np.where(hidden, np.nan, X))
            error = rmse(result.matrix, X, hidden)
            peers = [timed_alone(peer, given, thorough) for thorough in (False, True)]
            ratios.append([error / rmse(own, X, hidden) for own, _ in peers])
            ratios[-1] += [seconds / theirs for _, theirs in peers]
            covered.append(
                np.mean((abs(result.matrix - X) <= 1.645 * result.predictive_std)[hidden])
            )
            shown = [f"{own:.2f}" for own in ratios[-1]]
            row(
                *(f"{name}, {X.shape[0]}×{X.shape[1]}", f"{error:.3g}", *shown[:2]),
                *(f"{covered[-1]:.0%}", f"{result.expected_error / error:.2f}", f"{seconds:.1f}"),
                *shown[2:],
            )
        means = [f"{geometric_mean(own):.2f}" for own in np.transpose(ratios)]
        row(
            "Geometric mean; median",
            "",
            *means[:2],
            f"{np.median(covered):.0%}",
            "",
            "",
            *means[2:],
        )


def hurried():
    _compiled()
    heading("Half of SoftImpute's time", "Error ÷ its", "Worst", "Time ÷ its", "Worst")
    for mask in (scattered, ends):
        ratios = []
        for _, X, hidden in cases(mask):
            other, theirs = timed_alone(peer, given := np.where(hidden, np.nan, X))
            result, seconds = timed(barm.complete, given, time_limit=theirs / 2)
            ratios.append(
                (rmse(result.matrix, X, hidden) / rmse(other, X, hidden), seconds / theirs)
            )
        figures = (f"{f(own):.2f}" for own in np.transpose(ratios) for f in (geometric_mean, max))
        row(mask.__name__.capitalize(), *figures)


def spoiled():
    heading("Scattered", "1% typos: error / clean", "Typos named", "Shuffled: error / SoftImpute")
    ratios = []
    for name, X, hidden in cases(scattered):
        given, random = np.where(hidden, np.nan, X), np.random.default_rng(1)
        bad = (random.random(X.shape) < 0.01) & ~np.isnan(given)
        clean, result = barm.complete(given), barm.complete(np.where(bad, 10 * given, given))
        order = np.ix_(*map(random.permutation, X.shape))
        shuffled = rmse(barm.complete(given[order]).matrix, X[order], hidden[order])
        typos = rmse(result.matrix, X, hidden) / rmse(clean.matrix, X, hidden)
        ratios.append((typos, shuffled / rmse(peer(given, thorough=True), X, hidden)))
        named = bad[result.outliers].sum() / bad.sum()
        row(name, f"{typos:.2f}", f"{named:.0%}", f"{ratios[-1][1]:.2f}")
    typos, shuffled = map(geometric_mean, np.transpose(ratios))
    row("Geometric mean", f"{typos:.2f}", "", f"{shuffled:.2f}")


def pursuit(M):
    """Principal component pursuit as Lin, Chen and Ma (2010) solve it, for 35 steps."""
    price, norm = 1 / np.sqrt(max(M.shape)), np.linalg.norm(M, 2)
    low, dual, penalty = np.zeros(M.shape), M / max(norm, np.abs(M).max() / price), 1.25 / norm
    for _ in range(35):
        apart = M - low + dual / penalty
        sparse = np.sign(apart) * np.maximum(np.abs(apart) - price / penalty, 0)
        U, s, Vt = np.linalg.svd(M - sparse + dual / penalty, full_matrices=False)
        low = U * np.maximum(s - 1 / penalty, 0) @ Vt
        dual += penalty * (M - low - sparse)
        penalty *= 1.5
    return low


def video():
    heading("Clip", "Rank", "Far cells named", "Near cells named", "RMS on far cells", "Seconds")
    shown = []
    for name in ("traffic", "shop"):
        frames = np.load(data_folder() / "video" / f"{name}.npz")["frames"].astype(float)
        steady = frames.reshape(len(frames), -1)
        barm.separate(steady)  # Compiles.
        distance = np.abs(steady - (median := np.median(steady, axis=0)))
        for label, swing in ((name, 0), (f"{name}, lighting swings by 30%", 0.15)):
            light = 1 + swing * np.sin(np.linspace(0, 2 * np.pi, len(frames)))[:, None]
            X, far, near = light * steady, distance > 30, distance <= 5
            (result, seconds), (other, theirs) = timed(barm.separate, X), timed_alone(pursuit, X)
            named = np.zeros(X.shape, dtype=bool)
            named[result.outliers] = True
            ours, rival = (rmse(each, light * median, far) for each in (result.matrix, other))
            row(
                *(label, result.rank, f"{named[far].mean():.1%}", f"{named[near].mean():.1%}"),
                *(
                    f"{ours:.1f} (pursuit {rival:.1f})",
                    f"{seconds:.2f} ({seconds / theirs:.2f} of pursuit's)",
                ),
            )
        busiest = far.sum(axis=1).argmax()
        shown += [A[busiest].reshape(frames.shape[1:]) for A in (X, result.matrix, 255 * named)]
    # The clips may not be redistributed, so the picture stays out of the docs.
    with figure(Path(tempfile.gettempdir()) / "separated.png", 9, 5) as drawing:
        for axes, picture in zip(drawing.subplots(2, 3).flat, shown, strict=True):
            axes.imshow(picture, "gray", vmin=0, vmax=255)
            axes.set_axis_off()


if __name__ == "__main__":
    main(matrices, hurried, spoiled, video)
