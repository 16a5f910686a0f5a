"""For each gap, the rows that are most like its own and have its column."""

import numpy as np

from barm._kernels.cache import compiled
from barm._support.types import Array

# Standardised values that differ by less are equal.
_EQUAL = np.float32(1e-5)
# In the first choice, a match counts this much beside the distance.
_MATCH = np.float32(0.3)


def _nearest(
    queries: Array,
    trust: Array,
    wanted: Array,
    own: Array,
    points: Array,
    known: Array,
    caps: Array,
    importance: Array,
    relevance: Array,
    chosen: Array,
    signs: Array,
) -> None:
    """`points` and `known` have a row for each column. A query never gets its `own` row.

    For each wanted cell in turn, it writes the donors, and four `signs` of each: the surprise of
    the values that match and the distance, and both again by their relevance to that cell.
    """
    (width, size), most, gap = points.shape, chosen.shape[1], 0
    scores, surprise = np.empty(size, np.float32), np.empty(width, np.float32)
    best = np.empty(most, np.float32)
    for row in range(len(queries)):
        for donor in range(size):
            scores[donor] = 0
        for k in range(width):
            value, cap, weight, count = queries[row, k], caps[k], trust[row, k], np.int32(0)
            for donor in range(size):
                count += np.int32(known[k, donor] & (abs(points[k, donor] - value) < _EQUAL))
            if own[row] >= 0:
                count -= np.int32(known[k, own[row]] & (abs(points[k, own[row]] - value) < _EQUAL))
            surprise[k] = np.log(size / (count + 1)) if weight == 1 else 0
            bonus, weight = _MATCH * surprise[k], weight * importance[k]
            for donor in range(size):
                apart = abs(points[k, donor] - value)
                match = np.float32(known[k, donor] & (apart < _EQUAL))
                scores[donor] += weight * np.sqrt(min(apart, cap)) - bonus * match
        if own[row] >= 0:
            scores[own[row]] = 1e30
        for column in range(width):
            if not wanted[row, column]:
                continue
            for place in range(most):
                best[place], chosen[gap, place] = 1e29, -1
            for donor in range(size):
                if scores[donor] < best[most - 1] and known[column, donor]:
                    place = most - 1
                    while place and best[place - 1] > scores[donor]:
                        best[place], chosen[gap, place] = best[place - 1], chosen[gap, place - 1]
                        place -= 1
                    best[place], chosen[gap, place] = scores[donor], donor
            for place in range(most):
                donor = chosen[gap, place]
                for k in range(width):
                    apart = abs(points[k, donor] - queries[row, k])
                    match = surprise[k] * np.float32(known[k, donor] & (apart < _EQUAL))
                    apart = trust[row, k] * np.sqrt(min(apart, caps[k]))
                    signs[0, gap, place] += match
                    signs[1, gap, place] += apart * importance[k]
                    signs[2, gap, place] += match * relevance[column, k]
                    signs[3, gap, place] += apart * relevance[column, k]
            gap += 1


nearest = compiled(_nearest, nogil=True, fastmath=True)
