"""The scikit-learn face of the table model."""

import warnings
from collections.abc import Callable
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from barm._support import archive, checks
from barm._support.status import RecoveryWarning
from barm._support.types import Floats
from barm._tables import frames, lazy
from barm._tables.fill import Filler
from barm._tables.fitted import Fitted
from barm._tables.rows import ArrayRows, Rows


class BARMImputer(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill the gaps in a table whose rows are samples and whose columns are variables.

    It scales the columns and chooses its own shrinkage on held-out cells. Observed cells come back
    unchanged, and a pandas or Polars frame comes back as one. So does a Dask array or DataFrame,
    which is fitted block by block and transformed lazily.

    Parameters
    ----------
    missing_values
        A number that marks a gap. NaN, None and `pd.NA` always do.
    min_value, max_value
        Bounds on the fills: one for all columns, or one for each.
    add_indicator
        Append a column of zeros and ones for each column that had gaps during `fit`.
    empty_value
        The fill for a column in which `fit` saw no value. Such columns are named in a warning.

    Attributes
    ----------
    holdout_error_, baseline_error_
        For each column, the RMSE on held-out cells of this model and of filling with the mean.
    empty_columns_
        The positions of the columns in which `fit` saw no value.
    """

    def __init__(
        self,
        *,
        missing_values: Any = np.nan,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        add_indicator: bool = False,
        empty_value: float = np.nan,
    ) -> None:
        self.missing_values = missing_values
        self.min_value = min_value
        self.max_value = max_value
        self.add_indicator = add_indicator
        self.empty_value = empty_value

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from `X`, which may have gaps. `y` is ignored."""
        rows: Rows
        if lazy.is_lazy(X):
            rows = lazy.LazyRows(self._validated_lazily(X, reset=True), self._marker())
        else:
            rows = ArrayRows(self._validated(X, reset=True), self._marker())
        self._bounds()
        self._adopt(Fitted.learn(rows))
        if len(self.empty_columns_):
            names = ", ".join(OneToOneFeatureMixin.get_feature_names_out(self)[self.empty_columns_])
            message = (
                f"No values in column {names}, so the fill there is empty_value={self.empty_value}."
            )
            warnings.warn(message, RecoveryWarning, stacklevel=2)
        return self

    def transform(self, X: Any) -> Any:
        """`X` with its gaps filled. Each row's result depends on that row alone."""
        filler = self._filler()
        if lazy.is_lazy(X):
            added = self.get_feature_names_out()[self.n_features_in_ :]
            return lazy.filled(self._validated_lazily(X), filler, added)
        return self._table(X, filler.fill)

    def transform_std(self, X: Any) -> Any:
        """The standard deviation of each fill: 0 in observed cells, NaN where it is unknown.

        It is calibrated so that ±1.645 of it covered 90% of the held-out cells.
        """
        return self._cells(X, self._filler().deviation)

    def sample(self, X: Any, n_draws: int = 5, *, random_state: Any = None) -> list[Any]:
        """Tables like that of `transform`, with gaps drawn at random, for multiple imputation."""
        if lazy.is_lazy(X):
            raise ValueError("sample needs a table in memory; call it on each partition.")
        filler, random = self._filler(), np.random.default_rng(random_state)
        draws = range(checks.count(n_draws, "n_draws"))
        return [self._table(X, lambda values: filler.fill(values, random)) for _ in draws]

    def unsupported(self, X: Any) -> Any:
        """True for each gap that is filled with no evidence: its row or column is all but empty."""
        return self._cells(X, self._filler().unsupported)

    def outliers(self, X: Any) -> Any:
        """True for each observed cell that looks like a typo, given its row and its column's tails.

        Such a cell is treated as a gap when the model is learned and when its row is filled. It is
        never changed.
        """
        return self._cells(X, self._filler().outliers)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        added = [f"missingindicator_{name}" for name in names[self._filler().indicated]]
        return np.array([*names, *added], dtype=object)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted imputer, whole or not at all, as an NPZ file that `barm.load` reads."""
        filler = self._filler()
        arrays, facts = self._fitted.state()
        facts |= {
            "names": list(getattr(self, "feature_names_in_", [])),
            "missing_values": filler.marker,
            "add_indicator": bool(self.add_indicator),
            "empty_value": filler.empty,
        }
        arrays |= {"min_value": filler.low, "max_value": filler.high}
        archive.write(Path(path), "imputer", arrays, facts)

    @classmethod
    def _restore(cls, saved: archive.Archive) -> Self:
        fitted, names = Fitted.restore(saved), saved.fact("names", list)
        shape = fitted.columns.counts.shape
        bounds = {n: saved.array(n, "f", shape, finite=False) for n in ("min_value", "max_value")}
        imputer = cls(
            missing_values=saved.fact("missing_values", float),
            add_indicator=saved.fact("add_indicator", bool),
            empty_value=saved.fact("empty_value", float),
            **{n: float(b[0]) if np.all(b == b[0]) else b for n, b in bounds.items()},
        )
        imputer.n_features_in_ = shape[0]
        if names:
            imputer.feature_names_in_ = np.array(list(map(str, names)), object).reshape(shape)
        imputer._adopt(fitted)
        return imputer

    def _adopt(self, fitted: Fitted) -> None:
        self._fitted = fitted
        known = np.where(fitted.columns.counts > 1, 1.0, np.nan)
        self.holdout_error_, self.baseline_error_ = known * fitted.errors, known * fitted.baseline
        self.empty_columns_ = np.flatnonzero(fitted.columns.counts == 0)

    def _marker(self) -> float:
        if isinstance(self.missing_values, Real):
            single = isinstance(self.missing_values, np.float32)  # It stands for what it prints as.
            return float(str(self.missing_values) if single else self.missing_values)
        if checks.is_absent(self.missing_values):
            return np.nan
        raise ValueError(f"missing_values must be a number or NaN, not {self.missing_values!r}.")

    def _bounds(self) -> tuple[Floats, Floats]:
        bounds = []
        for name, unbounded in (("min_value", -np.inf), ("max_value", np.inf)):
            try:
                bound = np.broadcast_to(np.asarray(getattr(self, name), float), self.n_features_in_)
            except (TypeError, ValueError):
                raise ValueError(f"{name} must be a number, or one for each column.") from None
            bounds.append(np.where(np.isnan(bound), unbounded, bound))
        if np.any(bounds[0] > bounds[1]):
            raise ValueError("min_value must not exceed max_value.")
        return bounds[0], bounds[1]

    def _filler(self) -> Filler:
        check_is_fitted(self, "empty_columns_")
        columns = self._fitted.columns
        indicated = np.flatnonzero((columns.counts < columns.rows) & bool(self.add_indicator))
        return Filler(
            self._fitted, self._marker(), *self._bounds(), float(self.empty_value), indicated
        )

    def _validated(self, X: Any, *, reset: bool = False) -> Any:
        if np.ma.isMaskedArray(X):
            X = checks.real_array(X, "X", gaps=True)
        elif frames.library(X):
            X = frames.numeric(X)
        options = {"dtype": (np.float64, np.float32), "ensure_all_finite": "allow-nan"}
        return validate_data(self, X, reset=reset, **options)

    def _validated_lazily(self, X: Any, *, reset: bool = False) -> Any:
        X, example = lazy.by_rows(X)
        self._validated(example, reset=reset)
        return X

    def _cells(self, X: Any, compute: Callable[[Any], Any]) -> Any:
        if lazy.is_lazy(X):
            return lazy.cells(self._validated_lazily(X), compute)
        return frames.like(X, compute(self._validated(X)))

    def _table(self, X: Any, fill: Callable[[Any], Any]) -> Any:
        filler, values = self._filler(), self._validated(X)
        result, gaps = fill(values), filler.gaps(values)
        if blank := int(np.sum(gaps.all(axis=1))):
            message = f"{blank:,} of the rows had no values, and were given the column means."
            warnings.warn(f"{message} See .unsupported(X).", RecoveryWarning, stacklevel=4)
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
        wanted = wanted or sklearn.get_config()["transform_output"]
        if frames.library(X) and wanted in ("default", frames.library(X)):
            unnamed = frames.library(X) == "pandas" and not hasattr(self, "feature_names_in_")
            if unnamed and isinstance(X.columns[0], str):
                return result  # Fitted without names, so scikit-learn's are x0, x1, ...
            return frames.filled(X, result, gaps, self.get_feature_names_out()[X.shape[1] :])
        return result
