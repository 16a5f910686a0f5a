"""`barm recommend` and its subcommands."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

import barm
from barm._cli import options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions

if TYPE_CHECKING:
    from barm._ratings.evaluation import Ratings
    from barm._ratings.recommender import Recommender

app = Typer(
    help="Predict ratings and recommend items: fit, predict, top, evaluate, protocols.",
    rich_markup_mode=None,
)

_FEWEST_TO_CHECK = 100

RatingsFile = Annotated[Path, Argument(help="A table of user, item, rating, such as MovieLens's.")]
ModelFile = Annotated[Path, Argument(help="A model that fit saved.")]
Columns = Annotated[
    str | None,
    Option(
        metavar="USER,ITEM,RATING",
        help="The columns to read, by name or number. By default their headings tell, or else the "
        "first ones are taken.",
    ),
]


def _read(
    path: Path, columns: str | None, reading: ReadOptions
) -> tuple["Ratings", dict[str, Any], list[str]]:
    from barm._cli.parse_report import parse_report
    from barm._io.contents.ratings import read_ratings
    from barm._support.progress import progress_bar

    with progress_bar(report.on_terminal(), "Reading") as advance:
        advance(str(path))
        ratings, table = read_ratings(path, reading, options.names(columns))
    read, how = parse_report(table)
    blank = table.length - len(ratings.values) if len(table.read) == 1 else 0
    kept = ratings.numbered()
    users, items = int(kept.users.max()) + 1, int(kept.items.max()) + 1
    count, repeats = len(kept.values), len(ratings.values) - len(kept.values)
    lines = [f"{count:,} ratings from {users:,} users on {items:,} items."]
    if repeats:
        lines.append(f"{repeats:,} duplicates were dropped: the last rating of a pair counts.")
    if blank:
        lines.append(f"{blank:,} lines without a rating were skipped.")
    facts = {
        "ratings": count,
        "users": users,
        "items": items,
        "duplicates": repeats,
        "blank": blank,
    }
    return ratings, facts | read, lines + how


@contextmanager
def _cautions(facts: dict[str, Any], lines: list[str]) -> Iterator[None]:
    """Put the model's warnings in the summary, each once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", barm.RecoveryWarning)
        yield
    said = facts.setdefault("warnings", [])
    for text in (str(each.message) for each in caught):
        if text not in said:
            said.append(text)
            lines.append(f"Warning: {text}")


def _fitted(ratings: "Ratings") -> "Recommender":
    return barm.Recommender(progress=report.on_terminal()).fit(*ratings)


def _check(training: "Ratings", test: "Ratings", facts: dict[str, Any], lines: list[str]) -> None:
    from barm._ratings.evaluation import score

    with _cautions(facts, lines):
        facts |= (scores := score(training, test, _fitted(training)))
    lines.append(
        f"Held-out RMSE on {scores['held_out']:,} ratings: {scores['rmse']:.4f}, against "
        f"{scores['offsets_rmse']:.4f} for offsets alone."
    )
    lines.append(
        f"90% intervals covered {scores['coverage']:.1%}; {scores['fallbacks']:,} fallbacks."
    )


@app.command()
@reads_tables
def fit(
    file: RatingsFile,
    output: Annotated[Path, Option("--output", "-o", help="Where to save the model, as NPZ.")],
    check: Annotated[bool, Option(help="First fit nine tenths, and test on the rest.")] = True,
    columns: Columns = None,
    reading: ReadOptions = DETECTED,
    as_json: options.Json = False,
) -> None:
    """Fit a model to all the ratings, and save it."""
    options.check_side_files(file, None, output)
    ratings, facts, lines = _read(file, columns, reading)
    if check and facts["ratings"] >= _FEWEST_TO_CHECK:
        _check(*ratings.split(seed=0), facts, lines)
    with _cautions(facts, lines):
        _fitted(ratings).save(output)
    report.finish(facts, lines, as_json=as_json, output=output)


@app.command()
@reads_tables
def evaluate(
    file: RatingsFile,
    test: Annotated[
        Path | None, Option(help="Ratings to test on. Default: a random tenth.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The seed of the random split.")] = 0,
    columns: Columns = None,
    reading: ReadOptions = DETECTED,
    as_json: options.Json = False,
) -> None:
    """Measure the error on held-out ratings."""
    ratings, facts, lines = _read(file, columns, reading)
    if test:
        _check(ratings, _read(test, columns, reading)[0], facts, lines)
    elif facts["ratings"] < 10:
        raise ValueError(f"{file} has too few ratings to hold some out.")
    else:
        _check(*ratings.split(seed), facts, lines)
    report.finish(facts, lines, as_json=as_json, output=None, wrote_data=False)


@app.command()
@reads_tables
def protocols(
    file: RatingsFile,
    splits: Annotated[int, Option(min=1, help="How many random splits to average.")] = 10,
    columns: Columns = None,
    reading: ReadOptions = DETECTED,
    as_json: options.Json = False,
) -> None:
    """Run the weak and strong protocols of the paper's MovieLens table."""
    from barm._ratings import evaluation
    from barm._support.progress import progress_bar

    ratings, facts, lines = _read(file, columns, reading)
    results = []
    with progress_bar(report.on_terminal(), "Splits", splits) as advance:
        for result in evaluation.protocols(ratings, splits):
            results.append(result)
            advance(f"{len(results)} of {splits}")
    lines.append(f"NMAE (mean absolute error / 1.6) over {splits} splits:")
    for name, (mean, error) in evaluation.averaged(results).items():
        facts[name] = {"nmae": mean, "standard_error": error}
        lines.append(
            f"  {name.replace('_', ', '):<18} {mean:.4f}" + (f" ± {error:.4f}" if error else "")
        )
    report.finish(facts, lines, as_json=as_json, output=None, wrote_data=False)


@app.command()
@reads_tables
def predict(
    model: ModelFile,
    pairs: Annotated[Path, Argument(help="A table of user, item.")],
    output: options.Output = None,
    columns: Columns = None,
    reading: ReadOptions = DETECTED,
    as_json: options.Json = False,
) -> None:
    """Predict ratings, each with its standard deviation and a mark on fallbacks."""
    from barm._io.contents import ratings
    from barm._io.formats import choice
    from barm._io.writing import writer

    choice.check_output(output, choice.LABELLED)
    recommender = options.load(model, "Recommender")
    users, items = ratings.read_pairs(pairs, reading, options.names(columns))
    mean, std, fallback = recommender.predict(users, items, return_std=True, return_fallback=True)
    names = ["user", "item", "rating", "std", "fallback"]
    writer.write_columns(output, names, [users, items, mean, std, fallback.astype(int)])
    count = int(fallback.sum())
    lines = [
        f"Predicted {len(mean):,} ratings; {count:,} are fallbacks for an unknown user or item."
    ]
    if count == len(mean):
        lines.append("Warning: no pair is known. Are the ids spelled as they were for fit?")
    report.finish(
        {"predicted": len(mean), "fallbacks": count}, lines, as_json=as_json, output=output
    )


@app.command()
@reads_tables
def top(
    model: ModelFile,
    output: options.Output = None,
    user: Annotated[
        list[str] | None, Option(help="A user to list. It may be repeated. Default: all.")
    ] = None,
    n: Annotated[int, Option("-n", min=1, help="How many items for each user.")] = 10,
    add: Annotated[
        Path | None,
        Option(
            help="A file of further ratings to use. By default, only its users are then listed."
        ),
    ] = None,
    reading: ReadOptions = DETECTED,
    as_json: options.Json = False,
) -> None:
    """List the best items that each user has not rated."""
    import numpy as np

    from barm._io.formats import choice
    from barm._io.writing import writer
    from barm._ratings.ids import key

    choice.check_output(output, choice.LABELLED)
    recommender = options.load(model, "Recommender")
    facts: dict[str, Any] = {}
    cautions: list[str] = []
    if add:
        new = _read(add, None, reading)[0]
        with _cautions(facts, cautions):
            recommender.add_ratings(*new)
        user = user or list({key(label): label for label in new.users}.values())
    known = [str(label) for label in recommender.users_]
    users, keys = user or known, set(map(key, known))
    tops = recommender.recommend(users, n)
    who = np.repeat(np.array(users, dtype=object), [len(items) for items in tops])
    places = [place for items in tops for place in range(1, len(items) + 1)]
    what = [item for items in tops for item in items]
    table = [who, places, what, recommender.predict(who, what)]
    writer.write_columns(output, ["user", "place", "item", "rating"], table)
    lines = [f"Listed up to {n} items for each of {len(users):,} users.", *cautions]
    if unknown := sorted({label for label in users if key(label) not in keys}):
        lines.append(f"Warning: unknown, so given a typical user's list: {report.listed(unknown)}.")
    facts |= {"users": len(users), "unknown_users": unknown}
    report.finish(facts, lines, as_json=as_json, output=output)
