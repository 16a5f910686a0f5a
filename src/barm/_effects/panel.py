"""A long table of units and times, checked and laid out as matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from barm._support import checks, frames, memory
from barm._support.types import Bools, Floats, Ints
from barm._tables.order import dates

_TRUTHS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}
_MOST_LEVELS = 30


class Panel(NamedTuple):
    """Each matrix has a row for each unit, and a column for each time."""

    units: Any
    times: Any
    outcomes: Floats
    treated: Bools
    covariates: list[Floats]

    @property
    def event_times(self) -> Ints:
        """The steps since each unit was first treated."""
        return np.asarray(np.arange(len(self.times)) - self.treated.argmax(axis=1)[:, None])

    @classmethod
    def of(cls, table: Any, roles: dict[str, Any], covariates: Sequence[Any]) -> "Panel":
        """`roles` names the columns of the outcome, the unit, the time and `treated`."""
        import pandas as pd

        if not frames.is_frame(table):
            raise ValueError("table must be a data frame, with a row for each unit and time.")
        frame = frames.Frame.of(table, "table")

        def column(role: str, name: Any) -> Any:
            if name in list(frame.labels):
                return pd.Series(frames.objects(frame.column(list(frame.labels).index(name))))
            if frame.index is not None and name in frame.index.names:
                return pd.Series(frame.index.get_level_values(name))
            raise ValueError(f"{role} names {name!r}, which is not a column of the table.")

        cells = {role: column(role, name) for role, name in roles.items()}
        for role in (own for own in ("unit", "time", "treated") if cells[own].isna().any()):
            raise ValueError(f"The column {roles[role]!r} has gaps; every row needs a value there.")
        flags = cells["treated"].astype(str).str.strip().str.lower().map(_TRUTHS)
        if flags.isna().any():
            odd = cells["treated"][flags.isna()].iloc[0]
            raise ValueError(
                f"{roles['treated']!r} must be 1 where a row is treated, else 0; not {odd}."
            )
        (rows, units), (cols, times) = (
            pd.factorize(cells["unit"]),
            _in_time(cells["time"], roles["time"]),
        )
        if (twice := pd.Series(rows * len(times) + cols).duplicated()).any():
            row = twice.argmax()
            raise ValueError(f"The unit {units[rows[row]]} has two rows at {times[cols[row]]}.")
        memory.require(200.0 * len(units) * len(times), "The panel", "Use coarser times.")

        def spread(values: Any, name: Any) -> Floats:
            found = np.full((len(units), len(times)), np.nan)
            found[rows, cols] = checks.real_array(values, f"The column {name!r}", gaps=True)
            return found

        more = []
        for name in covariates:
            if (own := column("covariates", name)).dtype.kind in "biuf":
                more.append(spread(own.astype(float), name))
            elif own.nunique() > _MOST_LEVELS:
                raise ValueError(f"The covariate {name!r} has over {_MOST_LEVELS} levels.")
            else:
                levels = sorted(own.dropna().unique(), key=str)[1:]
                more += [spread((1.0 * (own == level)).mask(own.isna()), name) for level in levels]
        outcomes = spread(cells["outcome"].to_numpy(), roles["outcome"])
        treated = pd.DataFrame(spread(flags.to_numpy(), "")).ffill(axis=1).to_numpy() == 1
        # Neither the order of the units nor their names may have a say.
        order = np.lexsort(np.nan_to_num(np.where(treated, 0, outcomes)).T)
        order = order[np.random.default_rng(0).permutation(len(order))]
        units = pd.Index(units[order], name=roles["unit"])
        return cls(
            units, times, outcomes[order], treated[order], [own[order] for own in more]
        )._checked()

    def _checked(self) -> "Panel":
        known = ~np.isnan(self.outcomes)
        wanted, plain = known & self.treated, known & ~self.treated
        if not wanted.any():
            raise ValueError("No row is treated and has an outcome, so there is no effect to find.")
        if (lacking := wanted.any(axis=1) & ~plain.any(axis=1)).any():
            raise ValueError(
                f"The unit {self.units[lacking.argmax()]} has no untreated period, so nothing "
                "shows what it would have been. Leave it out."
            )
        if (lacking := wanted.any(axis=0) & ~plain.any(axis=0)).any():
            raise ValueError(
                f"No unit is untreated at {self.times[lacking.argmax()]}, so the effect cannot be "
                "told from whatever else happened then. Leave that time out."
            )
        return self


def _in_time(cells: Any, name: Any) -> tuple[Ints, Any]:
    """Each row's place among the times, and those in their order."""
    import pandas as pd

    codes, times = pd.factorize(cells, sort=True)
    if not isinstance(times[0], str):
        return codes, times
    places = pd.to_numeric(times, errors="coerce").to_numpy(float)
    if np.isnan(places).any() and (read := dates.read(times)):
        places = read.times
    if np.isnan(places).any():
        raise ValueError(f"The column {name!r} must hold numbers or dates, to give an order.")
    return np.argsort(order := np.argsort(places))[codes], times[order]
