"""What `evaluate` foretells, beside what happens on gaps whose truth is known."""

import array_cases
import log_cases
import numpy as np
import pandas as pd
import real
from common import data_folder, heading, main, row, timed

import barm
from barm._evaluation.remedies import remedies
from barm._evaluation.subject import subject_of


def runs(shape, random, axis, length):
    """About a fifth of each line, in runs of about this length along the axis."""
    hidden = np.zeros(shape, dtype=bool)
    along = np.moveaxis(hidden, axis, 0)
    for start, line in np.argwhere(random.random(along.shape) < 0.2 / length):
        along[start : start + random.integers(length // 2, 3 * length // 2 + 1), line] = True
    return hidden


def blackouts(shape, random, length):
    return np.broadcast_to(runs((shape[0], 1), random, 0, length), shape)


def without_gaps(X):
    """The columns that are nearly whole, and their whole rows: only there is every truth known."""
    X = X[~np.isnan(X).all(axis=1)]
    X = X[:, np.isnan(X).mean(axis=0) <= np.quantile(np.isnan(X).mean(axis=0), 0.7)]
    return X[~np.isnan(X).any(axis=1)]


def logs():
    folder = data_folder() / "series"
    yield "Beijing", log_cases.beijing().to_numpy()
    air = log_cases.air_quality()
    yield "air quality", ((air - air.mean()) / air.std()).to_numpy()
    yield "car parks", pd.read_csv(folder / "birmingham.csv").to_numpy(float)
    yield "solar", pd.read_csv(folder / "solar.csv", index_col=0).to_numpy(float)


def cases(seed=0):
    """Each case's name, what is given, and the truth, which has NaN where it is not known."""
    with np.load(data_folder() / "matrices.npz") as matrices:
        for name, X in matrices.items():
            random, axis = np.random.default_rng(seed), int(name != "car_parks")
            X = without_gaps(X)
            masks = {
                "scattered": real.scattered(X.shape, random),
                "ends": real.ends(X.shape, random),
            }
            masks["runs"] = runs(X.shape, random, axis, max(X.shape[axis] // 16, 4))
            for kind, hidden in masks.items():
                yield f"{name}, {kind}", np.where(hidden, np.nan, X), X
    for name, X in logs():
        random, X = np.random.default_rng(seed), without_gaps(X)[:3000]
        masks = {"runs": runs(X.shape, random, 0, 24), "blackouts": blackouts(X.shape, random, 8)}
        for kind, hidden in masks.items():
            yield f"log of {name}, {kind}", np.where(hidden, np.nan, X), X
    for name, given, truth, _ in [*array_cases.traffic(), *array_cases.pictures()]:
        if not any(word in name for word in ("70%", "60%", "hours")):
            yield name, given, truth


def measure(given, truth):
    """The evaluation, each method's true RMSE, and how the error bars of `complete` did."""
    cells, subject = np.isnan(given) & ~np.isnan(truth), subject_of(given, None)
    (filled, once), result = timed(barm.fill, given), barm.complete(given)
    cells &= ~np.isnan(result.matrix)
    fills = {name: remedy(given) for name, remedy in remedies(subject).items()}
    true = {
        name: real.rmse(own, truth, cells) for name, own in (fills | {"barm": filled.data}).items()
    }
    covered = np.mean((np.abs(result.matrix - truth) <= 1.645 * result.predictive_std)[cells])
    evaluation, seconds = timed(barm.evaluate, given)
    expected = (result.expected_error or 0) / real.rmse(result.matrix, truth, cells)
    return evaluation, true, expected, covered, seconds / once


def share(values, low, high):
    values = np.array(values)
    return f"{np.sum((values >= low) & (values <= high))} of {len(values)}"


def foretold():
    heading(
        *("Case", "Foretold ÷ true RMSE", "The same for the remedies", "Says it cannot tell"),
        *("Advised ÷ best", "`expected_error` ÷ RMSE", "90% covers", "Time ÷ one fill"),
    )
    ours, theirs, wild, regrets, stated, covers, times = ([] for _ in range(7))
    for name, given, truth in cases():
        evaluation, true, expected, covered, time = measure(given, truth)
        ratios = {method: evaluation.scores[method]["rmse"] / true[method] for method in true}
        wild += [evaluation.reliable and not 0.5 <= each <= 2 for each in ratios.values()]
        ours.append(ratios.pop("barm"))
        theirs += ratios.values()
        regrets.append(true[evaluation.best] / min(true.values()))
        stated.append(expected)
        covers.append(covered)
        times.append(time)
        row(
            *(name, f"{ours[-1]:.2f}", f"{min(ratios.values()):.2f} to {max(ratios.values()):.2f}"),
            *("" if evaluation.reliable else "yes", f"{regrets[-1]:.2f}", f"{expected:.2f}"),
            *(f"{covered:.0%}", f"{time:.1f}"),
            shown=not (0.5 <= ours[-1] <= 2 and 0.5 <= expected <= 2 and covered >= 0.8),
        )
    heading("In all", "Cases")
    row("Foretold ÷ true RMSE is 0.8 to 1.25", share(ours, 0.8, 1.25))
    row("The same for the remedies", share(theirs, 0.8, 1.25))
    row("It is outside 0.5 to 2, with no warning", share(wild, 1, 1))
    row("The advised method is within 10% of the best", share(regrets, 1, 1.1))
    row("`expected_error` ÷ RMSE is 0.67 to 1.5", share(stated, 0.67, 1.5))
    row("90% intervals cover 85% to 95%", share(covers, 0.845, 0.955))
    row("It takes at most five times as long as one fill", share(times, 0, 5))


if __name__ == "__main__":
    main(foretold)
