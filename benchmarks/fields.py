"""Made-up fields, the clouds that hide them, and two usual ways to fill those."""

import numpy as np
from scipy.ndimage import gaussian_filter


def _smooth(random, shape, widths):
    values = gaussian_filter(random.standard_normal(shape, np.float32), widths, mode="wrap")
    return (values - values.mean()) / (values.std() or 1)


def weather(shape, seed, memory=2.0, noise=0.03):
    """A climate, four large patterns, and eddies of two sizes, which last about `memory` frames."""
    random, (frames, *sides) = np.random.default_rng(seed), shape
    values = (
        280 + 3 * _smooth(random, sides, 8).astype(float) + noise * random.standard_normal(shape)
    )
    for number in range(1, 5):
        course = _smooth(random, frames, 2 * memory)
        values += 1.5 / number * np.multiply.outer(course, _smooth(random, sides, 6 / number**0.5))
    for size, width in ((0.7, 4), (0.2, 1.5)):
        values += size * _smooth(random, shape, [memory * width / 3] + [width] * len(sides))
    return values


def clouds(shape, seed=0, share=0.5):
    cover = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (1, 3, 3))
    return cover > np.quantile(cover, 1 - share)


def interpolated(stack):
    """Each cell, linearly in time."""
    table, times = stack.reshape(len(stack), -1).copy(), np.arange(len(stack))
    for cell in table.T:
        if (seen := ~np.isnan(cell)).any():
            cell[:] = np.interp(times, times[seen], cell[seen])
    return table.reshape(stack.shape)
