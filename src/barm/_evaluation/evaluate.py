"""`evaluate`: check its arguments, and gather the methods to be tried."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from barm._api import complete
from barm._evaluation.remedies import Remedy, remedies
from barm._evaluation.result import Evaluation
from barm._evaluation.scoring import Scoring
from barm._evaluation.subject import Subject, subject_of
from barm._evaluation.trials import OURS, Method, Trials, method_of, of_result
from barm._fill.fill import fill
from barm._support import checks, memory
from barm._support.progress import progress_bar
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools


def evaluate(
    X: Any,
    filler: Any = None,
    *,
    rivals: Mapping[str, Any] | None = None,
    repeats: int = 3,
    time_limit: float | None = None,
    progress: bool = False,
    random_state: Any = 0,
) -> Evaluation:
    """Foretell how well the gaps in X will be filled, and by which method best.

    Known cells are hidden in the shapes of the real gaps, and filled. The fills are scored beside
    those of the simple remedies that apply: the mean, interpolation, nearest rows and SoftImpute.

    Parameters
    ----------
    X
        A matrix, a series, a stack or a table, as `fill` or `complete` takes it. It must fit
        in memory, and is never modified. If it has no gaps, scattered cells are hidden.
    filler
        The method to check, which is scored as "barm". It is a function from gappy data to filled
        data, to a `Fill` or to a `Recovery`, or a scikit-learn transformer, which is cloned. The
        default is `fill`, or `complete` for a sparse matrix.
    rivals
        More such methods, by name. One that fails is reported, and the others go on.
    repeats
        How many times cells are hidden and filled.
    time_limit
        In seconds. No repeat is begun that looks like ending later, but the first always is.
    progress
        Show a progress bar on standard error.
    random_state
        Anything that `numpy.random.default_rng` takes. It decides which cells are hidden.
    """
    if not isinstance(rivals := {} if rivals is None else rivals, Mapping) or OURS in rivals:
        raise ValueError(f'rivals must be a dict of methods by their names, none of them "{OURS}".')
    subject = subject_of(X, filler)
    if filler is None:
        ours = completing(subject, complete if checks.is_sparse(X) else fill)
    else:
        ours = method_of(filler, subject, "filler")
    others = {name: method_of(own, subject, f"rivals[{name!r}]") for name, own in rivals.items()}
    return evaluated(subject, ours, others, repeats, time_limit, progress, random_state)


def completing(subject: Subject, verb: Callable[..., Any] = complete, **settings: Any) -> Method:
    def method(held: Bools, seconds: float | None) -> tuple[Array, Array | None]:
        return of_result(verb(subject.without(held), time_limit=seconds, **settings), subject)

    return method


def _simple(
    remedy: Remedy, values: Array, held: Bools, seconds: float | None
) -> tuple[Array, None]:
    with serial_blas():  # Their many small products are quicker so.
        return remedy(np.where(held, np.nan, values)), None


def evaluated(
    subject: Subject,
    ours: Method,
    rivals: Mapping[str, Method],
    repeats: int,
    time_limit: float | None,
    progress: bool,
    random_state: Any,
) -> Evaluation:
    repeats, random = checks.count(repeats, "repeats"), np.random.default_rng(random_state)
    limit = None if time_limit is None else checks.non_negative(time_limit, "time_limit")
    memory.require(20.0 * subject.values.size, "Evaluating these data", "Take a part of them.")
    if not subject.seen.any():
        raise ValueError("X has no known cells.")
    simple = {
        name: partial(_simple, own, subject.values) for name, own in remedies(subject).items()
    }
    methods: dict[str, Method] = {OURS: ours, **simple, **rivals}
    with progress_bar(progress, "Evaluating", repeats * len(methods) + 1) as advance:
        trials = Trials.run(subject, methods, repeats, limit, random, advance)
        advance("done")
    return Evaluation._of(Scoring(trials), repeats)
