"""Operators crossed with sizes, and the simple answers that `recover` must not lose to."""

from itertools import product

import film_cases as films
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import barm

SHAPES = (1, 16, 16), (1, 64, 64), (4, 24, 24), (8, 32, 32), (10, 48, 48), (24, 64, 64)


def rows(shape, step, *, shifting=False, central=0):
    """Every so many rows of k-space, and some around the zero frequency."""
    frame, row = np.ogrid[: shape[0], : shape[1]]
    kept = (row - frame * shifting) % step == 0
    kept |= (row + central // 2) % shape[1] < central
    return np.broadcast_to(kept[:, :, None], shape)


def masks(shape, random):
    frequencies = np.fft.fftfreq(shape[1])[:, None]
    yield "full", rows(shape, 1)
    yield "regular", rows(shape, 2)
    yield "regular with centre", rows(shape, 3, central=shape[1] // 8)
    if shape[0] > 1:
        yield "alternating", rows(shape, 2, shifting=True)
        yield "shifting", rows(shape, 4, shifting=True)
        yield "shifting with centre", rows(shape, 4, shifting=True, central=shape[1] // 8)
    yield "random", films.rows_kept(shape, random, 1 / 3)
    yield "partial Fourier", np.broadcast_to(frequencies > -1 / 8, shape)


def low_cosines(shape):
    kept = np.hypot(*np.indices(shape[1:])) < 0.6 * shape[1]

    def forward(x):
        return fft.dctn(x.reshape(shape), axes=(1, 2), norm="ortho")[:, kept].ravel()

    def back(values):
        whole = np.zeros(shape)
        whole[:, kept] = values.reshape(shape[0], -1)
        return fft.idctn(whole, axes=(1, 2), norm="ortho").ravel()

    return LinearOperator((shape[0] * kept.sum(), np.prod(shape)), forward, back, dtype=float)


def least_norm(A, b, shape):
    """After several numbers of steps, since stopping early keeps the noise down."""
    return [lsqr(A, b, iter_lim=steps)[0].reshape(shape) for steps in (1, 5, 30)]


def flattened(A):
    return LinearOperator(
        (A.size, np.prod(A.shape)),
        lambda x: A(x.reshape(A.shape)),
        lambda values: A.adjoint(values).ravel(),
        dtype=complex,
    )


def view_sharing(mask, coils, b):
    """A row that a frame lacks is interpolated from the frames that have it, or is their mean."""
    k = np.zeros((1 if coils is None else len(coils), *mask.shape), complex)
    k[:, mask] = b.reshape(len(k), -1)
    near, mean = k.copy(), k.copy()
    for row, kept in enumerate(mask[:, :, 0].T):
        if len(frames := np.flatnonzero(kept)):
            shares = [np.interp(np.arange(len(kept)), frames, own) for own in np.eye(len(frames))]
            near[:, :, row] = np.transpose(shares) @ k[:, frames, row]
            mean[:, ~kept, row] = k[:, frames, row].mean(axis=1, keepdims=True)
    sensitivities = 1 if coils is None else coils.conj()[:, None]
    return [np.sum(fft.ifft2(own, norm="ortho") * sensitivities, axis=0) for own in (near, mean)]


def cases(film, shapes=SHAPES, seed=0):
    """Each case's name, its film, the arguments of `recover`, and a function for the rivals."""
    for shape in shapes:
        X, random, size = film(shape, seed), np.random.default_rng(seed), "×".join(map(str, shape))
        y, x = (np.linspace(0, 1, length) for length in shape[1:])
        turned = X * np.exp(1j * (x + y[:, None]))
        for (kind, mask), coils in product(masks(shape, random), (None, films.four_coils(shape))):
            A = barm.operators.kspace(mask, coils)
            b = films.noisy(A(turned), random, 0.02)

            def rivals(A=A, b=b, mask=mask, coils=coils):
                return least_norm(flattened(A), b, mask.shape) + view_sharing(mask, coils, b)

            yield (
                (size, f"{kind}, {'one coil' if coils is None else 'four coils'}"),
                turned,
                (A, b),
                rivals,
            )
        for kind, A, noise in [
            ("blur", films.blur_and_subsample(shape, random), 0.01),
            ("projections", aslinearoperator(films.turning_radon(shape, 6)), 0.1),
            ("low cosines", low_cosines(shape), 0.01),
        ]:
            b = films.noisy(A @ X.ravel(), random, noise)
            yield (size, kind), X, (A, b, shape), lambda A=A, b=b, s=shape: least_norm(A, b, s)


def scores(result, X, rivals):
    """The error over the best rival's; the share that is sure and wrong; and the coverage."""
    errors = np.abs(result.matrix - X)
    best = min(np.linalg.norm(each - X) for each in rivals)
    inside = errors < (1.517 if np.iscomplexobj(X) else 1.645) * result.std
    wrong = result.determined & (errors > 5 * result.std)
    body = np.abs(X) > 0.4 * np.abs(X).mean()
    return np.linalg.norm(errors) / best, wrong.mean(), inside[body].mean()
