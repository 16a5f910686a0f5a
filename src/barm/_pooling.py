"""Rubin's rules, which join the analyses of several drawn tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from barm._support import checks


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """Each part has the shape of one draw's estimates, and their names if they had any."""

    estimate: Any
    """The mean over the draws."""
    std_error: Any
    """It includes the doubt about the gaps."""
    df: Any
    """The degrees of freedom, by Barnard and Rubin (1999)."""
    interval: tuple[Any, Any]
    """The lower ends of the 95% intervals, and their upper ends."""
    p_value: Any
    """Two-sided, against a true value of zero."""
    missing_information: Any
    """The share of the information about each estimate that the gaps have cost."""

    def __repr__(self) -> str:
        import pandas as pd

        parts = self.estimate, self.std_error, *self.interval, self.df, self.p_value
        names = ["estimate", "std error", "2.5%", "97.5%", "df", "p value", "missing information"]
        cells = np.column_stack([np.ravel(own) for own in (*parts, self.missing_information)])
        table = pd.DataFrame(cells, getattr(self.estimate, "index", None), names)
        return str(table.to_string(float_format="{:.4g}".format, max_rows=60))


def pool(estimates: Any, variances: Any = None, *, df: Any = None) -> Pooled:
    """Combine what was estimated from each of several drawn tables, by Rubin's rules.

    Parameters
    ----------
    estimates
        An array, a list or a frame whose first axis is the draw; or a list of fitted statsmodels
        results, whose names, variances and degrees of freedom are then used.
    variances
        The squares of the estimates' standard errors, in the same shape. Give 0 for a quantity that
        complete data would fix exactly, such as a total.
    df
        The degrees of freedom that complete data would have. By default they are unlimited.
    """
    import pandas as pd

    if isinstance(estimates, list | tuple) and estimates and hasattr(estimates[0], "params"):
        if df is None and getattr(estimates[0], "use_t", False):
            df = estimates[0].df_resid
        variances = [own.bse**2 for own in estimates] if variances is None else variances
        estimates = [own.params for own in estimates]
    if variances is None:
        raise ValueError("pool needs variances: the squares of each draw's standard errors.")
    names = getattr(estimates, "columns", None)
    if isinstance(estimates, list | tuple) and estimates and isinstance(estimates[0], pd.Series):
        names = estimates[0].index
    Q, U = _draws(estimates, names, "estimates"), _draws(variances, names, "variances")
    if not Q.ndim or len(Q) < 2:
        raise ValueError("pool needs the estimates of at least two draws, along the first axis.")
    if (U.ndim and U.shape != Q.shape) or np.any(U < 0):
        raise ValueError(
            f"variances must have the estimates' shape {Q.shape}, and not be negative."
        )
    complete = np.asarray(np.inf if df is None else df, float)
    if not np.all(complete > 0):
        raise ValueError("df must be positive.")

    estimate, between = Q.mean(axis=0), (1 + 1 / len(Q)) * Q.var(axis=0, ddof=1)
    total = np.broadcast_to(U, Q.shape).mean(axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0, between / total)
        observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-3)
        degrees = 1 / (share**2 / (len(Q) - 1) + 1 / observed)
        error = np.sqrt(total)
        p_value = 2 * scipy.stats.t.sf(np.abs(estimate) / error, degrees)
    reach = scipy.stats.t.ppf(0.975, degrees) * error

    def named(values: Any) -> Any:
        return np.asarray(values)[()] if names is None else pd.Series(values, names)

    interval = named(estimate - reach), named(estimate + reach)
    lost = share + (1 - share) * 2 / (degrees + 3) * (share > 0)
    parts = named(estimate), named(error), named(degrees), interval
    return Pooled(*parts, named(p_value), named(lost))


def _draws(given: Any, names: Any, argument: str) -> Any:
    """Labelled draws are matched by their names."""
    import pandas as pd

    listed = isinstance(given, list | tuple) and given and isinstance(given[0], pd.Series)
    if names is not None and (listed or isinstance(given, pd.DataFrame)):
        parts = given if listed else [given.T]
        if any(set(own.index) != set(names) for own in parts):
            raise ValueError(f"The {argument} of every draw must have the same names.")
        given = pd.DataFrame(given)[names]
    return checks.real_array(given, argument, gaps=True)
