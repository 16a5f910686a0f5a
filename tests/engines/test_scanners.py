"""Films under the sampling that scanners use."""

import numpy as np
import pytest
from film_cases import four_coils, noisy, phantom, rows_kept
from scan_cases import rows, scores, view_sharing

import barm

quiet = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def scanned(mask, coils=None, X=None):
    A, X = barm.operators.kspace(mask, coils), phantom(mask.shape) + 0j if X is None else X
    return X, A, noisy(A(X), np.random.default_rng(0), 0.02)


def error(result, X):
    return np.linalg.norm(result.matrix - X) / np.linalg.norm(X)


@quiet
@pytest.mark.parametrize(
    ("mask", "coils", "most"),
    [
        (rows((10, 48, 48), 2, shifting=True), False, 1.02),
        (rows((10, 48, 48), 4, shifting=True, central=6), False, 0.7),
        (rows((8, 32, 32), 2), True, 0.5),
        (rows((8, 32, 32), 1), False, 0.7),
        (rows((4, 24, 24), 1), True, 0.7),
        (rows((1, 16, 16), 1), False, 1.0),
    ],
)
def test_view_sharing_is_beaten_and_the_bars_cover(mask, coils, most):
    X, A, b = scanned(mask, coils := four_coils(mask.shape) if coils else None)
    result = barm.recover(A, b)
    ratio, wrong, covered = scores(result, X, view_sharing(mask, coils, b))
    assert ratio < most and wrong < 0.005 and covered > 0.85
    residual = np.linalg.norm(A(result.matrix) - b) / np.linalg.norm(b)
    assert result.residual == pytest.approx(residual, rel=0.02)


def test_aliasing_that_cannot_be_undone_is_named_and_is_in_the_bars_and_draws():
    X, A, b = scanned(rows((10, 48, 48), 2))
    with pytest.warns(barm.RecoveryWarning, match="aliasing"):
        result = barm.recover(A, b)
    _, wrong, covered = scores(result, X, [0 * X])
    assert wrong < 0.005 and covered > 0.85
    spread = np.mean(np.abs(result.sample(4) - result.matrix) ** 2)
    assert 0.5 < spread / np.mean(result.std**2) < 2


def test_one_frame_is_a_picture():
    mask = rows_kept((1, 64, 64), np.random.default_rng(0), 0.5)
    X, A, b = scanned(mask)
    picture = barm.recover(barm.operators.kspace(mask[0]), b)
    assert error(barm.recover(A, b, time_limit=30), X) < 1.1 * error(picture, X[0]) < 0.05


def test_a_mask_with_its_zero_frequency_in_the_middle_is_noticed():
    mask = np.fft.fftshift(rows((4, 24, 24), 3, central=6), axes=(1, 2))
    k = np.fft.fftshift(np.fft.fft2(phantom(mask.shape), norm="ortho"), axes=(1, 2))
    with pytest.warns(barm.RecoveryWarning) as caught:
        barm.recover(barm.operators.kspace(mask), k[mask], max_iter=5)
    assert "ifftshift" in str(caught[0].message)


@pytest.mark.parametrize(
    ("count", "size", "worse"), [(3, 300.0, 1.15), (40, 5.0, 4), (40, 0.7, 1.15)]
)
def test_spikes_in_a_large_film_are_set_aside(count, size, worse):
    """Near the centre of k-space, a spike of 5 is no larger than the values around it."""
    random = np.random.default_rng(1)
    X, A, b = scanned(rows_kept((16, 64, 64), random, 0.3))
    clean, places = barm.recover(A, b), random.choice(len(b), count, replace=False)
    b[places] += size * np.exp(2j * np.pi * random.random(count))
    result = barm.recover(A, b)
    assert not len(clean.outliers[0]) and set(result.outliers[0]) <= set(places)
    assert len(result.outliers[0]) > count / 2 and error(result, X) < worse * error(clean, X)
    assert not len(barm.recover(A, b, outliers=False).outliers[0])


def test_a_moving_grating_is_no_spike():
    frame, _, x = np.ogrid[:12, :48, :48]
    grating = phantom((12, 48, 48)) + np.cos(np.pi * (x / 3 + frame / 2)) + 0j
    X, A, b = scanned(rows_kept(grating.shape, np.random.default_rng(0), 0.3), X=grating)
    result = barm.recover(A, b)
    assert not len(result.outliers[0]) and error(result, X) < 0.06
