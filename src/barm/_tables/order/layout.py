"""How a table is laid out: what its rows belong to, when they were taken, and what they hold."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from barm._data.order import follow_each_other
from barm._support.types import Floats, Ints
from barm._tables.columns.groups import explained
from barm._tables.order.clock import Clock

IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|code|zip|postcode|date|timestamp)|id[ _].*|index|row|no\.?|unnamed: \d+)"
    r"|.*[a-z](Id|ID)"
)


def _heading(words: str) -> re.Pattern[str]:
    return re.compile(rf"(.*[ _.-])?({words})([ _.-]?(name|no|number|index|step))?", re.IGNORECASE)


COUNTER = _heading(
    "year|yr|time|t|quarter|month|week|day|hour|minute|second|period|wave|visit|step|cycle|frame"
)
_UNIT = _heading(
    "subject|patient|participant|person|station|site|sensor|device|country|state|firm|company|"
    "store|unit|well|lat|latitude|lon|longitude"
)
_VARIABLE = _heading(
    "variable|var|parameter|param|indicator|measure|metric|quantity|analyte|pollutant|element|"
    "feature|attribute|item|question|test"
)
# The share of the rows that may repeat a time: with no other key, and with some.
_REPEATED, _REPEATED_WITH_KEYS = 0.1, 0.01
# Keys are no accident if chance would have repeated this many times more rows, and this many.
_TELLING = 3.0
_MOST_CANDIDATES, _MOST_KEYS, _SAMPLE = 10, 3, 20_000
# Without times, rows belong to units that explain this share of the variance, if there are this
# many. The first figures apply under a heading that says so.
_SUBJECTS = (0.2, 8), (0.5, 20)
# Of two keys, one must explain this much more than the other.
_CLEARER = 0.1
_COUNT = 1009.0


@dataclass(eq=False)
class Column:
    name: str
    cells: Callable[[], Any]
    """An array of them, with None or NaN in the gaps."""
    numbers: Floats | None
    """None if it holds anything else."""
    label: bool = False
    """Whether it is known to be no measurement, as a level of an index is."""

    @cached_property
    def codes(self) -> Ints:
        import pandas as pd

        return np.asarray(pd.factorize(self.cells() if self.numbers is None else self.numbers)[0])

    @property
    def complete(self) -> bool:
        return bool(
            self.codes.min() >= 0 if self.numbers is None else ~np.isnan(self.numbers).any()
        )

    @property
    def named(self) -> bool:
        return self.label or bool(IDENTIFIER.fullmatch(self.name) or _UNIT.fullmatch(self.name))


class Layout(NamedTuple):
    """Columns go by position."""

    ordered: bool = False
    units: tuple[int, ...] = ()
    counter: int | None = None
    """A column such as the year, which is the clock if there are no dates."""
    variable: int | None = None
    """In a long table, the column that says which quantity a row holds."""
    value: int | None = None
    """The only column of measurements, if the keys say which cell each row is."""
    passed: tuple[int, ...] = ()
    """Other columns that are neither used nor filled."""


def counted(numbers: Floats, column: int) -> Clock:
    """Years become dates. Any other count gets a unit that no cycle of the calendar divides."""
    if np.all((numbers % 1 == 0) & (numbers > 1000) & (numbers < 3000)):
        times = (numbers - 1970).astype("datetime64[Y]").astype("datetime64[s]").astype(float)
    else:
        times = numbers * _COUNT
    return Clock(times, times, "", [column], np.zeros(0, np.intp), numbers)


def joined(codes: Sequence[Ints]) -> Ints:
    """A code for each combination, in order of appearance."""
    import pandas as pd

    return reduce(lambda one, other: pd.factorize(one * (other.max() + 1) + other)[0], codes)


def _tell_apart(first: Ints, second: Ints) -> bool:
    """Whether two keys together name each row, and not just by chance."""
    rows, repeats = len(first), len(first) - 1 - joined([first, second]).max()
    pairs = [np.sum((counts := np.bincount(own)) * (counts - 1.0)) for own in (first, second)]
    chance = pairs[0] * pairs[1] / (2 * rows * (rows - 1))
    full = rows == (first.max() + 1) * (second.max() + 1)
    return bool(
        repeats <= _REPEATED_WITH_KEYS * rows and (full or chance > _TELLING * (repeats + 1))
    )


@dataclass(eq=False)
class _Table:
    columns: dict[int, Column]
    """Those that are not of the clock."""
    rows: int
    option: str

    @cached_property
    def keys(self) -> list[int]:
        """The columns that may be keys, likeliest first. Their values repeat."""

        def may_be(place: int, own: Column) -> bool:
            if own.numbers is not None and not own.named:
                early = own.name and place < _MOST_KEYS and not np.any(own.numbers[:_SAMPLE] % 1)
                return bool(early and own.complete)
            return own.complete

        found = [c for place, (c, own) in enumerate(self.columns.items()) if may_be(place, own)]
        found.sort(key=lambda c: (not self.columns[c].named, self.columns[c].numbers is not None))
        return [
            c for c in found[:_MOST_CANDIDATES] if 0 < self.columns[c].codes.max() < self.rows / 2
        ]

    def codes(self, keys: Sequence[int]) -> Ints:
        return joined([self.columns[key].codes for key in keys])

    def measured(self, keys: Sequence[int]) -> list[int]:
        return [
            number
            for number, own in self.columns.items()
            if own.numbers is not None and number not in keys and not own.label
            if not IDENTIFIER.fullmatch(own.name)
            and np.fmax.reduce(own.numbers) > np.fmin.reduce(own.numbers)
        ]

    def sample(self, keys: Sequence[int], rows: Any) -> Floats:
        found = [self.columns[c].numbers[rows] for c in self.measured(keys)[:300]]  # type: ignore[index]
        return np.column_stack(found) if found else np.zeros((self.rows, 1))[rows]

    def explains(self, keys: Sequence[int], others: Sequence[int] = ()) -> float:
        """In ranks, so that groups of very different sizes count alike."""
        import pandas as pd

        codes = self.codes(keys)
        rows = codes % min(self.rows // _SAMPLE + 1, codes.max() // 50 + 1) == 0
        rows = np.flatnonzero(rows)[:: rows.sum() // (2 * _SAMPLE) + 1]
        ranks = pd.DataFrame(self.sample([*keys, *others], rows)).rank().to_numpy()
        return explained(ranks, codes[rows])

    def units(self, times: Ints, taken: Sequence[int] = ()) -> tuple[int, ...] | None:
        """The fewest keys that, with the time, name each row."""
        if times.max() + 1 >= (1 - _REPEATED) * self.rows:
            return ()
        keys = [key for key in self.keys if key not in taken]
        for count in range(1, _MOST_KEYS + 1):
            found = [
                own
                for own in combinations(keys, count)
                if (codes := self.codes(own)).max() < self.rows / 2 and _tell_apart(codes, times)
                if self.measured([*own, *taken])
            ]
            if found:
                return self._best(found, taken)
        return None

    def _best(self, found: list[tuple[int, ...]], taken: Sequence[int]) -> tuple[int, ...]:
        first = self.codes(found[0])
        rivals = [own for own in found[1:] if not np.array_equal(self.codes(own), first)]
        kind = [(self.columns[c].named, self.columns[c].numbers is None) for c in found[0]]
        rivals = [
            own
            for own in rivals
            if [(self.columns[c].named, self.columns[c].numbers is None) for c in own] == kind
        ]
        if not rivals:
            return found[0]
        (second, other), (share, best) = sorted(
            (self.explains(own, taken), own) for own in (found[0], *rivals)
        )[-2:]
        if share - second < _CLEARER < second:
            one, two = (" and ".join(self.columns[c].name for c in own) for own in (best, other))
            raise ValueError(
                f"The rows could be a series for each {one}, or for each {two}. Say which with "
                f"{self.option}."
            )
        return best

    def subjects(self) -> tuple[int, ...]:
        """A key whose rows are much alike, though they share no times with those of others."""
        for key in self.keys:
            least, fewest = _SUBJECTS[not (own := self.columns[key]).named]
            plain = own.numbers is None or own.named
            if plain and own.codes.max() + 1 >= fewest and self.explains([key]) > least:
                return (key,)
        return ()

    def counters(self) -> Iterator[int]:
        for number, own in self.columns.items():
            timed = COUNTER.fullmatch(own.name) or (
                own.label and not _UNIT.fullmatch(own.name) and not IDENTIFIER.fullmatch(own.name)
            )
            if own.numbers is not None and timed and own.complete and own.codes.max() > 0:
                yield number

    def long(self, keys: Sequence[int], taken: Sequence[int]) -> tuple[int | None, int | None]:
        """The variable and the value, as far as these keys show them."""
        measured = self.measured([*keys, *taken])
        if len(measured) != 1 or not keys:
            return None, None
        if any(not own.complete for c, own in self.columns.items() if own.numbers is None):
            return None, None
        named = [key for key in keys if _VARIABLE.fullmatch(self.columns[key].name)]
        if not named and len(keys) > 1:
            likeliest = max(keys, key=lambda key: self.explains([key], [*keys, *taken]))
            named = (
                []
                if self.columns[likeliest].named and not self.columns[likeliest].label
                else [likeliest]
            )
        return next(iter(named), None), measured[0]

    def crossed(self) -> Layout | None:
        """With no clock, two keys may name the row and the column of each value."""
        for pair in combinations(self.keys, 2):
            value = self.measured(pair)
            if len(value) != 1 or COUNTER.fullmatch(self.columns[value[0]].name):
                continue
            if _tell_apart(*(self.codes([c]) for c in pair)):
                row, column = sorted(pair, key=lambda c: -self.columns[c].codes.max())
                if (
                    self.codes(pair).max() + 1
                    == self.rows
                    > self.codes([row]).max() * self.codes([column]).max() / 10
                ):
                    return Layout(False, (row,), None, column, value[0])
        return None


def layout_of(
    columns: dict[int, Column],
    rows: int,
    clock: Clock | None,
    *,
    ordered: bool | None,
    units: Sequence[int] | None,
    option: str = "groups=",
) -> Layout:
    """`ordered` and `units` are the user's, or None if they are to be found."""
    dated = clock is not None and not np.isnan(clock.times).any()
    table = _Table(
        {c: own for c, own in columns.items() if not clock or c not in clock.columns}, rows, option
    )
    clocks: list[tuple[int | None, Ints]] = []
    if clock and dated:
        clocks = [(None, Column("", list, clock.times).codes)]
    elif not clock:
        clocks = [(c, table.codes([c])) for c in table.counters() if c not in (units or ())]
    for counter, times in clocks if ordered is not False else ():
        taken = [] if counter is None else [counter]
        if units is None:
            keys = table.units(times, taken)
        else:
            codes = joined([*(columns[c].codes + 1 for c in units), times])
            keys = tuple(units) if codes.max() + 1 >= (1 - _REPEATED) * rows else None
        if keys is None:
            continue
        if not keys and counter is not None and not _counts(table.columns[counter]):
            continue
        if units is not None:
            return Layout(True, keys, counter)
        variable, value = table.long(keys, taken)
        if variable is not None and joined([table.codes(keys), times]).max() + 1 < rows:
            variable = None
        keys = tuple(key for key in keys if key != variable) if keys else table.subjects()
        return Layout(True, keys, counter, variable, value)
    if units is None and not ordered and (crossed := table.crossed()):
        return crossed
    keys = table.subjects() if units is None else tuple(units)
    if ordered is None and not clock:
        codes = joined([columns[c].codes + 1 for c in keys]) if keys else np.zeros(rows, np.intp)
        order = np.argsort(codes, kind="stable")[:_SAMPLE]
        ordered = follow_each_other(table.sample(keys, order), codes[order])
    return Layout(bool(ordered), keys)


def _counts(column: Column) -> bool:
    """A lone series' count goes in steps. A measured duration, such as a lap's time, does not."""
    assert column.numbers is not None
    steps, moves = np.diff(np.unique(column.numbers)), np.diff(column.numbers)
    return bool(np.mean(np.isclose(steps, np.median(steps))) > 0.5 or np.all(moves >= 0))
