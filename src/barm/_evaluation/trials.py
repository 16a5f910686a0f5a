"""Hide known cells, have each method fill them, and keep what it missed."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from barm._evaluation.remedies import means
from barm._evaluation.subject import Subject
from barm._fill.result import Fill
from barm._results.recovery import Recovery
from barm._select import holdout, matching
from barm._support.types import Array, Bools

OURS = "barm"
# Fills the subject without these cells, in so many seconds if it can. It may also give deviations.
Method = Callable[[Bools, float | None], tuple[Array, Array | None]]
# The share of the known cells that is hidden at a time. Small data need more, to reach this many.
_SHARE, _ENOUGH = 0.06, 1500
_FEWEST_KNOWN = 10


def method_of(filler: Any, subject: Subject, name: str) -> Method:
    """`filler` is a function or a scikit-learn transformer. It is given data in the user's form."""
    if not (hasattr(filler, "fit_transform") or callable(filler)) or isinstance(filler, type):
        raise ValueError(
            f"{name} must be a function or a scikit-learn transformer, not {filler!r}."
        )

    def fill(held: Bools, seconds: float | None) -> tuple[Array, Array | None]:
        gappy = subject.without(held)
        if hasattr(filler, "fit_transform"):
            from sklearn.base import clone

            filled = (own := clone(filler, safe=False)).fit_transform(gappy)
            std = (
                own.transform_std(subject.without(held)) if hasattr(own, "transform_std") else None
            )
            return subject.read(filled), None if std is None else subject.read_numbers(std)
        return of_result(filler(gappy), subject)

    return fill


def of_result(filled: Any, subject: Subject) -> tuple[Array, Array | None]:
    if isinstance(filled, Recovery):
        return subject.read(filled.matrix), subject.read_numbers(filled.predictive_std)
    if isinstance(filled, Fill):
        return subject.read(filled.data), subject.read_numbers(filled.std)
    return subject.read(filled), None


def hidden(subject: Subject, random: np.random.Generator) -> Bools:
    """Known cells in the shapes of the real gaps."""
    seen, wanted = subject.seen, subject.gaps
    held = holdout.folds(seen, wanted, enough=_ENOUGH, least=_SHARE, random=random)[0]
    if subject.is_mirrored:
        held = (np.triu(held) | np.triu(held).T) & seen
    if not held.any() or np.array_equal(held, seen):
        held = np.zeros_like(seen)
        held.flat[random.choice(np.flatnonzero(seen), 2, replace=False)] = True
    return held


class Attempt(NamedTuple):
    """One method's fills of one repeat's hidden cells."""

    fills: Array
    deviations: Array | None
    left: int
    """How many it left empty. They count as filled with the mean."""
    seconds: float


@dataclass
class Trials:
    subject: Subject
    held: list[Bools] = field(default_factory=list)
    traits: list[matching.Traits] = field(default_factory=list)
    attempts: dict[str, list[Attempt]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @classmethod
    def run(
        cls,
        subject: Subject,
        methods: Mapping[str, Method],
        repeats: int,
        time_limit: float | None,
        random: np.random.Generator,
        advance: Callable[[str], None],
    ) -> "Trials":
        """A repeat is begun only if it looks like ending within the limit. The first always is."""
        if (known := int(subject.seen.sum())) < _FEWEST_KNOWN:
            raise ValueError(f"X has {known} known cells, which are too few to hide some of them.")
        trials, start = cls(subject), time.perf_counter()
        for repeat in range(repeats):
            spent = time.perf_counter() - start
            if time_limit is not None and repeat and spent * (1 + 1 / repeat) > time_limit:
                break
            trials.held.append(held := hidden(subject, random))
            known_now = subject.seen & ~held
            trials.traits.append(matching.traits(subject.values, known_now, subject.ordered, held))
            for name, method in methods.items():
                advance(f"repeat {repeat + 1} of {repeats}: {name}")
                if name not in trials.failures:
                    trials._try(name, method, held, time_limit and 0.7 * time_limit)
        return trials

    def _try(self, name: str, method: Method, held: Bools, seconds: float | None) -> None:
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                filled, deviations = method(held, seconds)
            seconds, fills = time.perf_counter() - start, filled[held]
            if (empty := ~np.isfinite(fills)).all():
                raise ValueError("It left every hidden cell empty.")
        except Exception as error:
            if name == OURS:
                raise
            self.attempts.pop(name, None)
            self.failures[name] = f"{type(error).__name__}: {' '.join(str(error).split())}"
            return
        if empty.any():
            plain = means(np.where(held, np.nan, self.subject.values))[held]
            fills = np.where(empty, plain, fills)
        stated = None if deviations is None else deviations[held]
        self.attempts.setdefault(name, []).append(Attempt(fills, stated, int(empty.sum()), seconds))
