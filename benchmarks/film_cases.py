"""Films, the scans that measure them, and two usual ways to recover them."""

import numpy as np
from common import data_folder
from scipy import fft, sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

NOISE = 0.01


def film(name):
    """With an RMS of 1, and a phase that changes across the frame."""
    frames = np.load(data_folder() / "arrays" / f"{name}.npz")["frames"].astype(float)
    y, x = (np.linspace(0, 1, length) for length in frames.shape[1:])
    return frames / np.sqrt(np.mean(frames**2)) * np.exp(1j * (x + y[:, None]))


def phantom(shape, seed=0):
    """A body with organs of several brightnesses. One beats, and others fill and empty."""
    random, time = np.random.default_rng(seed), np.linspace(0, 1, shape[0])[:, None, None]
    y, x = np.ix_(*(np.linspace(-1, 1, length) for length in shape[1:]))

    def disc(centre, radius, squash=1.0):
        distance = np.hypot((y - centre[0]) * squash, x - centre[1])
        return 1 / (1 + np.exp(np.clip((distance - radius) * shape[1], -30, 30)))

    frames = 0.5 * disc((0, 0), 0.85, 1.15) * (1 + 0.2 * x) + 0 * time
    frames += 0.6 * disc((-0.1, 0.2), 0.2 + 0.05 * np.sin(5 * np.pi * time))
    for _ in range(7):
        uptake = np.exp(-(((time - random.random()) / 0.3) ** 2))
        frames += (
            random.uniform(0.1, 0.5)
            * uptake
            * disc(random.uniform(-0.5, 0.5, 2), random.uniform(0.05, 0.2))
        )
    return frames / np.sqrt(np.mean(frames**2))


def rows_kept(shape, random, share=1 / 6):
    """Whole rows of each frame's k-space, more of them near the centre."""
    k = np.abs(np.fft.fftfreq(shape[1]))
    chance = 1 / (1 + (12 * k) ** 2)
    kept = (random.random(shape[:2]) < share * chance / chance.mean()) | (k < 2 / shape[1])
    return np.broadcast_to(kept[:, :, None], shape)


def four_coils(shape):
    """Broad Gaussians on the frame's four edges, with a sum of squares of 1."""
    y, x = np.ix_(*(np.linspace(0, 1, length) for length in shape[1:]))
    centres = [(0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)]
    coils = np.array(
        [
            np.exp(-((y - a) ** 2 + (x - b) ** 2) / 0.4 + 1.3j * n)
            for n, (a, b) in enumerate(centres)
        ]
    )
    return coils / np.linalg.norm(coils, axis=0)


def noisy(values, random, deviation=NOISE):
    real, imaginary = random.standard_normal((2, len(values)))
    return values + deviation * (
        (real + 1j * imaginary) / 2**0.5 if np.iscomplexobj(values) else real
    )


def _shrunk_spectrum(frames, threshold):
    table = frames.reshape(len(frames), -1)
    powers, U = np.linalg.eigh(table @ table.conj().T)
    kept = np.maximum(1 - threshold / np.sqrt(np.maximum(powers, 1e-30)), 0)
    return ((U * kept) @ U.conj().T @ table).reshape(frames.shape)


def _spectral_norm(frames):
    return np.linalg.norm(frames.reshape(len(frames), -1), 2)


def nuclear_path(A, b, step=1.0):
    """The estimates at eight falling weights, with 25 accelerated steps for each."""
    X = step * A.adjoint(b)
    for weight in np.geomspace(0.03, 0.0003, 8) * _spectral_norm(X):
        ahead, t = X, 1.0
        for _ in range(25):
            new = _shrunk_spectrum(ahead + step * A.adjoint(b - A(ahead)), weight)
            before, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
            X, ahead = new, new + (before - 1) / t * (new - X)
        yield X


def low_rank_plus_sparse(A, b):
    """Otazo, Candès and Sodickson (2015), sparse in temporal frequency, at a grid of weights.

    The steps are accelerated, and each weight of the sparse part starts from the last.
    """
    start = A.adjoint(b)
    for low in np.array([0.01, 0.003, 0.001]) * _spectral_norm(start):
        parts = np.array([start, 0 * start])
        for sharp in np.array([0.03, 0.01, 0.003, 0.001]) * np.abs(start).max():
            ahead, t = parts, 1.0
            for _ in range(40):
                L, S = ahead + A.adjoint(b - A(ahead.sum(axis=0))) / 2
                waves = fft.fft(S, axis=0, norm="ortho")
                waves *= np.maximum(1 - sharp / 2 / (np.abs(waves) + 1e-30), 0)
                new = np.array(
                    [_shrunk_spectrum(L, low / 2), fft.ifft(waves, axis=0, norm="ortho")]
                )
                before, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
                parts, ahead = new, new + (before - 1) / t * (new - parts)
            yield parts.sum(axis=0)


def turning_radon(shape, angles):
    """A sparse matrix that gives a few projections of each frame, each a golden angle on."""
    frames, height, width = shape
    y, x = np.indices((height, width)).reshape(2, -1) - np.array([[height - 1], [width - 1]]) / 2
    bins, cells = int(np.hypot(height, width)) + 3, np.tile(np.arange(height * width), 2)

    def projection(angle):
        low, part = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (bins - 1) / 2, 1)
        places = np.r_[low, low + 1].astype(int), cells
        return sparse.csr_array((np.r_[1 - part, part], places), shape=(bins, height * width))

    turns = np.arange(frames * angles).reshape(frames, angles) * np.pi * (5**0.5 - 1) / 2
    return sparse.block_diag([sparse.vstack([projection(a) for a in own]) for own in turns], "csr")


def blur_and_subsample(shape, random, width=1.5):
    """One cell in four of each blurred frame, on a grid that shifts from frame to frame."""
    kept = np.zeros(shape, dtype=bool)
    for frame in kept:
        frame[random.integers(2) :: 2, random.integers(2) :: 2] = True

    def forward(x):
        return gaussian_filter(x.reshape(shape), (0, width, width))[kept]

    def back(values):
        frames = np.zeros(shape)
        frames[kept] = values.ravel()
        return gaussian_filter(frames, (0, width, width)).ravel()

    return LinearOperator((kept.sum(), kept.size), forward, back, dtype=float)
