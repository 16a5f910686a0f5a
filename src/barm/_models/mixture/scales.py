"""What the models of a table's rows have in common. All of them work on standardised columns."""

from barm._support.types import Floats, Ints

_PRIOR_CELLS = 4


def row_scale(distance: Floats, counts: Ints) -> Floats:
    """A row whose observed cells are far from the model has wider errors, as under Student's t.

    This plays the part of the paper's ν. `distance` is the squared Mahalanobis distance.
    """
    return ((_PRIOR_CELLS + distance) / (_PRIOR_CELLS + counts))[..., None]
