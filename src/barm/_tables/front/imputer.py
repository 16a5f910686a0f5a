"""The scikit-learn face of the table model."""

import warnings
from typing import Any

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from barm._support import checks
from barm._support.frames import Frame, is_dask, is_frame
from barm._support.types import Array, Floats
from barm._tables.front import lazy
from barm._tables.front.engine import Imputer
from barm._tables.front.fill import Filler


def _mismatch(names: list[str], known: list[str]) -> str:
    """In the words that scikit-learn's checks of an estimator require."""
    lines = ["The feature names should match those that were passed during fit."]
    for which, odd in (
        ("unseen at fit time", set(names) - set(known)),
        ("seen at fit time, yet now missing", set(known) - set(names)),
    ):
        if odd:
            lines += [f"Feature names {which}:", *(f"- {name}" for name in sorted(odd)[:5])]
    if len(lines) == 1:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join(lines) + "\n"


class BARMImputer(Imputer, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill the gaps in a table whose rows are samples and whose columns are variables.

    It scales the columns and chooses its own shrinkage on held-out cells. Observed cells come back
    unchanged, and a pandas, Polars or pyarrow frame comes back as one. So does a Dask array or
    DataFrame, which is fitted block by block and transformed lazily. Text, Boolean and `category`
    columns are filled with their own values; identifiers, dates and free text pass through.

    Parameters
    ----------
    missing_values
        A number that marks a gap, or a list of them. NaN, None and `pd.NA` always do. By default,
        `fit` finds those such as -9999 that cannot be values.
    min_value, max_value
        Bounds on the fills: one for all columns, one for each, or a dict or Series by name.
    add_indicator
        Append a column of zeros and ones for each column that had gaps during `fit`.
    empty_value
        The fill for a column in which `fit` saw no value. Such columns are named in a warning.
    categorical
        The names or positions of columns whose numbers are codes of categories. By default, they
        are found.
    ordered
        The rows are in time order, so a fill uses those before and after it too. A date index or
        the first column of dates gives their order and spacing. With "past", no fill uses a later
        row of the table that is being filled, as in a backtest or in live use.
    round_whole
        Round the fills of columns that hold only whole numbers. Draws always are.
    censored
        "below" if every gap is a value under its column's limit of detection, or "above"; or a dict
        of those for some columns. The limit is the least value seen, or a cell's own, as in "<0.5".
        With "soft", low values are the likelier to be missing, but no limit is sharp. By default,
        cells that give a limit are censored, and soft dropout is used if the data clearly show it.
    groups
        The names or positions of the columns that say which subject or station a row belongs to.
        A name may be that of a level of the index. With `ordered`, they are found by default.
    max_gap
        A number of rows, or a duration such as "6h". A longer run of gaps stays wholly empty.
    circular
        The names or positions of the columns that are angles in degrees, or a dict from those to
        their periods. The fill between 350 and 10 degrees is then near 0, not 180. By default,
        they are found.
    time_limit
        Seconds after which `fit` stops with the model that it has, and warns.
    progress
        Show a progress bar during `fit`.
    statistic
        A fill is its gap's "mean", which makes squared errors least, or its "median", which makes
        absolute errors least.

    Attributes
    ----------
    holdout_error_, baseline_error_
        For each column, the RMSE on held-out cells of this model and of filling with the mean.
        For a category, the share that was wrong, and that of its commonest level.
    uses_order_, cycles_
        With `ordered`, whether the order says anything, and the periods that were found, in rows.
    schema_
        What was taken for the clock, the units, codes, angles and markers, as in `Fill.schema`.
    categories_
        The levels of each category, by its position.
    empty_columns_
        The positions of the columns in which `fit` saw no value.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def transform(self, X: Any) -> Any:  # Defined here, so that `set_output` applies to it.
        """`X` with its gaps filled."""
        return super().transform(X)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The names of the input's columns, and then of any indicators."""
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        added = [f"missingindicator_{name}" for name in names[self._indicated]]
        return np.array([*names, *added], dtype=object)

    def _filler(self, X: Any = None) -> Filler:
        check_is_fitted(self, "empty_columns_")
        return super()._filler(X)

    def _checked(self, X: Any, *, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self, "empty_columns_")
        if hasattr(X, "dims"):
            if not hasattr(X, "ndim"):
                raise ValueError("X is an xarray Dataset. Pass X.to_dataframe(), or one variable.")
            X = X.data
        if is_dask(X):
            X = lazy.by_rows(X)
            self._checked(lazy.example(X), reset=reset)
            return X
        if is_frame(X) or isinstance(X, Frame):
            frame = X if isinstance(X, Frame) else Frame.of(X)
            self._check_labels(frame, reset)
            return self._uncensored(frame, reset=reset)
        if checks.has_masks(X):
            X = checks.real_array(X, "X", gaps=True)
        options = {"dtype": (np.float64, np.float32), "ensure_all_finite": "allow-nan"}
        checked = validate_data(self, X, reset=reset, **options)
        return X if isinstance(X, np.ndarray) and not checks.fits_doubles(X) else checked

    def _check_labels(self, X: Frame, reset: bool) -> None:
        """scikit-learn's rules, which it applies only to the libraries of its own time."""
        names = list(X.labels) if all(isinstance(label, str) for label in X.labels) else []
        if not min(X.shape):
            raise ValueError(f"X has 0 samples or 0 features: its shape is {X.shape}.")
        if reset:
            self.n_features_in_ = X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
            if names:
                self.feature_names_in_ = np.array(names, dtype=object)
        known, own = list(getattr(self, "feature_names_in_", [])), type(self).__name__
        if names and known and names != known:
            raise ValueError(_mismatch(names, known))
        if X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {own} is expecting {self.n_features_in_} "
                "features as input."
            )
        if bool(names) != bool(known):
            has, was = ("has", "without") if names else ("does not have valid", "with")
            message = f"X {has} feature names, but {own} was fitted {was} feature names"
            warnings.warn(message, stacklevel=4)

    def _dressed(self, X: Any, result: Floats, gaps: Array) -> Any:
        table = super()._dressed(X, result, gaps)
        if not isinstance(X, Frame):
            return table
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
        wanted = wanted or sklearn.get_config()["transform_output"]
        if wanted != "default" and (wanted != X.library or X.lazy):
            return Frame.of(table).converted(wanted)
        if X.index is not None and not hasattr(self, "feature_names_in_"):
            if isinstance(X.labels[0], str):  # Fitted without names, so they are x0, x1, ...
                cells = table.to_numpy(object)
                return table.to_numpy() if checks.fits_doubles(cells) else cells
            if self._added():  # scikit-learn refuses names of mixed types.
                table.columns = self.get_feature_names_out()
        return table
