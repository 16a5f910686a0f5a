"""Say in sentences which method to use, and how far that can be trusted."""

import numpy as np

from barm._evaluation.scoring import Scoring
from barm._evaluation.subject import Subject
from barm._evaluation.trials import OURS

# The check cannot speak for the real gaps if this share of them is more remote than it could test,
# or if the best method's error in one repeat is this many times that in another.
_UNTESTED, _UNSTEADY = 0.05, 2.0
# Nor can it if one hidden cell in this many holds half of that method's squared error.
_FEW = 4
# Two errors are as good as equal if the smaller is over this share of the larger.
_TIE = 0.995


def ranked(scoring: Scoring) -> list[str]:
    """Best first. The method under test loses only to one that is better by more than a trifle."""
    return sorted(
        scoring.errors, key=lambda name: scoring.judged(name) * (_TIE if name == OURS else 1)
    )


def statuses(scoring: Scoring) -> list[str]:
    """The reasons, if any, why the scores may not hold on the real gaps."""
    found, best = [], ranked(scoring)[0]
    if scoring.untested > _UNTESTED:
        found.append(
            f"This check cannot speak for {scoring.untested:.0%} of the real gaps: they are more "
            "remote than any that it could test, and their errors may be much larger."
        )
    errors, size = scoring.by_repeat(best), np.abs(scoring.truth / scoring.units).max()
    squares = np.sort(scoring.weights * (scoring.errors[best] / scoring.units / (size or 1)) ** 2)
    few = squares[-_FEW:].sum() > squares.sum() / 2
    if errors.max() > 1e-6 * size and (few or errors.max() > _UNSTEADY * errors.min()):
        found.append(
            "This check cannot tell the size of the error well, because it depends on a few of the "
            "hidden gaps. More repeats would help."
        )
    return found


def _verdict(scoring: Scoring) -> str:
    best, second = ranked(scoring)[:2]
    other = second if best == OURS else OURS
    unit = " standard deviations of a column" if scoring.subject.names else ""
    ours, theirs = scoring.judged(best), scoring.judged(other)
    figures = f"an error of {ours:.3g}{unit}, against {theirs:.3g} for {other}"
    differences = scoring.by_repeat(other) - scoring.by_repeat(best)
    single = len(differences) < 2
    either = f"Use either {best} or {other}: {best} has {figures}."
    if ours >= _TIE * theirs:
        return f"{either} The two are as good as equal."
    if not single and theirs - ours <= differences.std(ddof=1):
        return f"{either} The difference is within the spread between repeats."
    words = f"Use {best}: expect {figures}{', which is the next best' * (best == OURS)}."
    words = words if best == OURS else f"{OURS} loses on these data. {words}"
    if single:
        return f"{words} One repeat cannot say whether the difference is more than chance."
    return f"{words} The difference is larger than the spread between repeats."


def _empty_lines(subject: Subject) -> list[str]:
    """What to say of empty rows or columns, if no neighbour can fill them."""
    if subject.values.ndim != 2 or min(subject.values.shape) == 1:
        return []
    found = []
    for axis, noun in enumerate(("row", "column")):
        empty = ~subject.seen.any(axis=1 - axis) & subject.gaps.any(axis=1 - axis)
        if axis not in subject.ordered and (count := int(empty.sum())):
            found.append(
                f"{count:,} {noun}{'s have' if count > 1 else ' has'} no known value. No method "
                f"can do more than guess such a {noun}, and that may make up most of these errors. "
                f"To score the other gaps alone, remove the empty {noun}s and check again."
            )
    return found


def advice(scoring: Scoring, repeats: int) -> str:
    trials, lines = scoring.trials, [_verdict(scoring), *statuses(scoring)]
    lines += _empty_lines(scoring.subject)
    if not scoring.subject.gaps.any():
        lines.append("The data have no gaps, so scattered cells were hidden.")
    coverage = scoring.scores(OURS)["coverage"]
    if coverage is not None and coverage < 0.8:
        lines.append(
            f"The 90% intervals of {OURS} are too narrow here: they covered {coverage:.0%}."
        )
    if len(trials.held) < repeats:
        lines.append(f"The time limit allowed {len(trials.held)} of the {repeats} repeats.")
    for name, attempts in trials.attempts.items():
        if left := sum(attempt.left for attempt in attempts):
            lines.append(f"{name} left {left:,} hidden cells empty; they were scored as the mean.")
    lines += [f"{name} failed with {why.rstrip('.')}." for name, why in trials.failures.items()]
    return " ".join(lines)
