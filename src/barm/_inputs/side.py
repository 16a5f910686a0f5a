"""The user's features and covariates, matched with a matrix and turned into numbers."""

from typing import Any

import numpy as np

from barm._data.side import SideInformation
from barm._inputs.layout import is_series
from barm._support import checks, frames
from barm._support.types import Floats, Shape

# The rarer levels of a category say too little to be worth a feature each.
_MOST_LEVELS, _MOST_FEATURES = 30, 200


def side_information(
    X: Any, shape: Shape, row_features: Any, column_features: Any, covariates: Any
) -> SideInformation:
    labels = getattr(X, "index", None) if frames.is_frame(X) else None, frames.labels_of(X) or None
    features = [
        _features(given, name, labels[side], shape[side])
        for side, (name, given) in enumerate(
            (("row_features", row_features), ("column_features", column_features))
        )
    ]
    if isinstance(covariates, dict):
        covariates = list(covariates.values())
    elif not isinstance(covariates, list | tuple):
        several = getattr(covariates, "ndim", 0) == 3
        covariates = [] if covariates is None else list(covariates) if several else [covariates]
    return SideInformation.of(
        features, [_covariate(own, labels, shape) for own in covariates], shape
    )


def _matched(given: Any, labels: Any, name: str, axis: int = 0) -> Any:
    """A pandas object goes by its labels, unless they only count its lines."""
    import pandas as pd

    if labels is None or not isinstance(given, pd.DataFrame | pd.Series):
        return given
    own, wanted = given.axes[axis], pd.Index(labels)
    if own.equals(wanted):
        return given
    if own.is_unique and not len(absent := wanted[~wanted.isin(own)]):
        return given.take(own.get_indexer(wanted), axis=axis)
    if len(own) == len(wanted) and any(isinstance(each, pd.RangeIndex) for each in (own, wanted)):
        return given
    fault = f"has nothing for {absent[0]!r}" if own.is_unique else "repeats a label"
    raise ValueError(f"{name} is matched with X by its labels, but {fault}.")


def _features(given: Any, name: str, labels: Any, length: int) -> Floats:
    if given is None:
        return np.zeros((length, 0))
    given = _matched(given, labels, name)
    given = given.to_frame() if is_series(given) and hasattr(given, "to_frame") else given
    if frames.is_frame(given):
        frame = frames.Frame.of(given, name)
        columns = [_coded(frame, number, name) for number in range(frame.shape[1])]
        found = np.hstack([np.zeros((len(frame), 0)), *columns])
    else:
        found = checks.real_array(given, name, gaps=True)
        found = found[:, None] if found.ndim == 1 else found
    if found.ndim != 2 or len(found) != length:
        line = name.split("_")[0]
        raise ValueError(
            f"{name} needs a row for each {line} of X, which has {length}; its shape is "
            f"{found.shape}."
        )
    if found.shape[1] > _MOST_FEATURES:
        raise ValueError(f"{name} has {found.shape[1]} columns; the most is {_MOST_FEATURES}.")
    return found


def _coded(frame: frames.Frame, number: int, name: str) -> Floats:
    """A category gets a column of zeros and ones for each level that repeats."""
    import pandas as pd

    if (cells := frame.column(number)).dtype.is_numeric():
        return checks.real_array(frame.numbers(number, name), name, gaps=True)[:, None]
    codes = pd.factorize(np.array(frames.objects(cells), object))[0]
    counts = np.bincount(codes[codes >= 0])
    levels = [level for level in np.argsort(-counts, kind="stable") if counts[level] > 1]
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.array(levels[:_MOST_LEVELS]))


def _covariate(given: Any, labels: tuple[Any, Any], shape: Shape) -> Floats:
    if frames.is_frame(given):
        for axis, own in enumerate(labels):
            given = given if given.shape[axis] == 1 else _matched(given, own, "A covariate", axis)
    found = np.atleast_2d(
        checks.real_array(frames.matrix(given, "covariates"), "covariates", gaps=True)
    )
    if found.ndim != 2 or any(own not in (1, n) for own, n in zip(found.shape, shape, strict=True)):
        raise ValueError(f"A covariate of shape {found.shape} does not broadcast to X's {shape}.")
    if np.isnan(found).all():
        raise ValueError("A covariate has no values.")
    return found
