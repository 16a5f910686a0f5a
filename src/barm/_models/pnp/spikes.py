"""Which measurements of a film are outliers, to judge by their residuals."""

import numpy as np
from scipy import ndimage

from barm._models.pnp.scan import Scan
from barm._support.types import Array, Bools

# A residual is compared with the median of this many around it, since their sizes vary widely.
_NEAR = 33
# An outlier's is this many times that, and stands out this many times more than its prediction.
_OUTLYING, _PROMINENT = 10.0, 3.0
# A fit follows a giant one some way, so beyond this its prediction has no say.
_GIANT = 200.0
# It is part of the film if other frames show this share of it.
_SHARED = 0.3


def _prominence(values: Array) -> Array:
    sizes = np.abs(values)
    runs = np.resize(sizes, (-(-len(sizes) // _NEAR), _NEAR))
    usual = np.pad(np.partition(runs, _NEAR // 2)[:, _NEAR // 2], 1, "edge")
    usual = np.max([usual[:-2], usual[1:-1], usual[2:]], axis=0)
    floor = max(np.median(usual), 1e-4)
    return np.asarray(sizes / np.maximum(usual, floor).repeat(_NEAR)[: len(sizes)])


def spikes(scan: Scan, predicted: Array, *, still: bool = False) -> Bools:
    """A prediction that is `still` leaves the film's own changes in its residuals."""
    residuals = (scan.values - predicted) * scan.kept
    peaks = ndimage.maximum_filter1d(_prominence(predicted), 5)
    least = np.maximum(_OUTLYING, _PROMINENT * peaks) * (1 + 2 * still)
    far = _prominence(residuals) > np.minimum(least, _GIANT)
    far &= np.abs(scan.values) > np.abs(predicted)  # Else an outlier elsewhere has misled that.
    places = np.flatnonzero(far)  # A peak that belongs to the film has shoulders.
    around = np.abs(residuals.take(places[:, None] + [-2, -1, 1, 2], mode="clip"))
    far[places] = np.abs(residuals[places]) > _PROMINENT * np.sort(around)[:, 2]
    if far.any() and len(scan.shape) > 2:
        own = scan.adjoint(residuals * far)
        far &= np.abs(scan(own.sum(axis=0) - own)) < _SHARED * np.abs(scan(own))
    return np.asarray(far)
