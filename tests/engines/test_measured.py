"""Real films, pictures and matrices under operators."""

import pickle
import tracemalloc

import numpy as np
import pylops
import pytest
import scipy
from film_cases import blur_and_subsample, four_coils, noisy, phantom, rows_kept, turning_radon
from intervals import assert_honest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import barm
from barm import Status

SHAPE = 12, 40, 36
quiet = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def covered(result, truth):
    return np.mean(np.abs(result.matrix - truth) < 1.645 * result.std)


def scanned(coils=None, noise=0.02, seed=0):
    random, X = np.random.default_rng(seed), phantom(SHAPE, seed)
    A = barm.operators.kspace(rows_kept(SHAPE, random, 0.25), coils)
    return X, A, noisy(A(X), random, noise)


@pytest.fixture(scope="module")
def scan():
    X, A, b = scanned()
    return X, A, b, barm.recover(A, b)


@pytest.mark.parametrize("shape", [(3, 6, 5), (6, 5)])
@pytest.mark.parametrize("count", [None, 2])
def test_kspace_is_the_masked_transform(shape, count):
    random = np.random.default_rng(0)
    X, mask = random.standard_normal((*shape, 2)) @ [1, 1j], random.random(shape) < 0.4
    coils = count and random.standard_normal((count, 6, 5, 2)) @ [1, 1j]
    A = barm.operators.kspace(mask, coils)
    wanted = [np.fft.fft2(X * c, norm="ortho")[mask] for c in (coils if count else [1])]
    assert_allclose(A(X), np.concatenate(wanted), atol=1e-12)
    assert barm.operators.check_adjoint(A) < 1e-12
    assert A.shape == shape and A.adjoint(A(X.astype(np.complex64))).dtype == np.complex64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: barm.operators.kspace(np.ones(4)), "frames × rows × columns"),
        (lambda: barm.operators.kspace(np.full((2, 2), 0.5)), "only true and false"),
        (lambda: barm.operators.kspace(np.zeros((2, 2))), "nothing is measured"),
        (lambda: barm.operators.kspace(np.ones((2, 3, 4)), np.ones((2, 4, 3))), "coils must be"),
        (lambda: barm.recover(barm.operators.kspace(np.ones((2, 3, 4))), [1], (2, 4, 3)), "but sh"),
        (lambda: barm.recover(np.ones((2, 16)), [1, 2], (4, 2, 2), structure="psd"), "square"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_film_from_kspace(scan):
    X, A, b, result = scan
    assert result.status is Status.APPROXIMATE and result.determined.all()
    assert error(result.matrix, X) < 0.25 * error(A.adjoint(b), X)
    assert_honest(np.abs(result.matrix - X), result.std, widest=4)
    U, s, Vt = result.factors
    assert_allclose((U * s) @ Vt, result.matrix.reshape(12, -1), atol=1e-12)
    assert result.predict(3, 36 * 5 + 2) == pytest.approx(result.matrix[3, 5, 2])


@pytest.mark.parametrize("noise", [0.03, 0.2])
def test_the_noise_is_learned(noise):
    X, A, b = scanned(four_coils(SHAPE), noise, seed=1)
    result = barm.recover(A, b.reshape(4, -1))
    assert result.noise**0.5 == pytest.approx(noise, rel=0.15)
    assert error(result.matrix, X) < 0.02 + noise / 2


def test_draws_survive_saving_and_copying(scan, tmp_path):
    X, A, b, _ = scan
    own = LinearOperator((A.size, X.size), lambda x: A(x.reshape(SHAPE)), A.adjoint, dtype=complex)
    (result := barm.recover(own, b, SHAPE)).save(tmp_path / "film.npz")
    draws = result.sample(60, random_state=0)
    assert np.median(draws.std(axis=0) / result.std) == pytest.approx(1, abs=0.1)
    # Each frame's mean is measured, so draws that are joint keep it.
    assert draws.mean(axis=(2, 3)).std(axis=0).max() < 0.1 * result.std.mean()
    for copy in (barm.load(tmp_path / "film.npz"), pickle.loads(pickle.dumps(result))):
        assert_allclose(copy.sample(60, random_state=0), draws, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(scan, unit):
    X, A, b, result = scan
    own = LinearOperator((A.size, X.size), lambda x: A(x.reshape(SHAPE)), A.adjoint, dtype=complex)
    again = barm.recover(own * unit, b, SHAPE)
    assert error(again.matrix * unit, result.matrix) < 0.01
    assert again.std.mean() * unit == pytest.approx(result.std.mean(), rel=0.1)


@pytest.mark.parametrize("order", ["C", "F"])
def test_flattened_frames_are_recognised(scan, order):
    X, A, b, result = scan
    own = LinearOperator((A.size, X.size), lambda x: A(x.reshape(SHAPE)), A.adjoint, dtype=complex)
    flat = barm.recover(own, b, (12, 1440) if order == "C" else (1440, 12), order=order)
    assert error(flat.matrix.ravel(order), result.matrix.ravel()) < 0.01
    assert np.corrcoef(flat.std.ravel(order), result.std.ravel())[0, 1] > 0.7


def test_weights_protect_against_poor_measurements(scan):
    X, A, b, result = scan
    poor = np.random.default_rng(1).random(A.size) < 0.1
    worse = np.where(poor, noisy(b, np.random.default_rng(2), 1.0), b)
    told = barm.recover(A, worse, weights=np.where(poor, 4e-4, 1))
    assert error(told.matrix, X) < 1.3 * error(result.matrix, X)


@pytest.mark.parametrize("kind", ["radon", "blur", "pylops"])
def test_operators_that_are_not_fourier_transforms(kind):
    X, random = phantom(SHAPE, 2), np.random.default_rng(0)
    if kind == "pylops":
        A = pylops.Smoothing2D((3, 3), SHAPE, axes=(1, 2))
        result = barm.recover(A, A @ X + 0.02 * random.standard_normal(SHAPE))
    else:
        A = turning_radon(SHAPE, 6) if kind == "radon" else blur_and_subsample(SHAPE, random, 1)
        result = barm.recover(A, noisy(A @ X.ravel(), random, 0.02), SHAPE)
    assert error(result.matrix, X) < 0.06
    assert_honest(result.matrix - X, result.std, widest=3)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_exact_array_in_either_order(form, order):
    random = np.random.default_rng(0)
    X, A = np.multiply.outer([1, 2, -1, 3], random.random((3, 5))), random.random((40, 60))
    result = barm.recover(form(A), A @ X.ravel(order), X.shape, order=order)
    assert_allclose(result.matrix, X, atol=1e-8)
    assert result.rank == 1 and result.std.shape == result.determined.shape == X.shape


def test_a_large_smooth_film_of_exact_rank_is_exact():
    random = np.random.default_rng(0)
    patterns = gaussian_filter(random.standard_normal((2, 20, 20)), (0, 2, 2))
    X = np.tensordot(random.standard_normal((30, 2)), patterns, 1)
    A = barm.operators.kspace(random.random(X.shape) < 0.5)
    result = barm.recover(A, A(X))
    assert result.rank == 2 and error(result.matrix, X) < 1e-9


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("measure", "share"), [("gaussian", 0.15), ("dct", 0.9)])
def test_a_picture(measure, share):
    X, random = 100 * phantom((1, 28, 28), 3)[0], np.random.default_rng(7)
    lowest = np.argsort(np.hypot(*np.indices(X.shape)), axis=None)[:310]
    A = barm.operators.dct(*np.divmod(lowest, 28), X.shape)
    if measure == "gaussian":
        A = barm.operators.dense(random.standard_normal((310, 28, 28)))
    least = np.linalg.lstsq(A.as_array().reshape(310, -1), A(X))[0].reshape(X.shape)
    result = barm.recover(A, A(X))
    assert error(result.matrix, X) < share * error(least, X)
    assert_honest(result.matrix - X, result.std, widest=6)


@quiet
def test_a_texture_that_cannot_be_predicted_is_not_taken_for_noise():
    X = gaussian_filter(np.random.default_rng(0).standard_normal((100, 100)), 1)
    lowest = np.argsort(np.hypot(*np.indices(X.shape)), axis=None)[:4000]
    A = barm.operators.dct(*np.divmod(lowest, 100), X.shape)
    result = barm.recover(A, A(X))
    assert error(result.matrix, X) < 1.3 * error(A.adjoint(A(X)), X)


def test_a_run_of_kspace_is_one_row_through_all_coils():
    mask = np.array([[[1, 1, 0], [0, 0, 0]], [[0, 1, 0], [1, 1, 1]]])
    assert (
        barm.operators.kspace(mask, np.ones((2, 2, 3))).runs(3).tolist() == [0, 0, 1, 2, 2, 2] * 2
    )


def test_a_frame_that_is_never_measured_is_a_guess():
    X, random = phantom(SHAPE), np.random.default_rng(0)
    mask = rows_kept(SHAPE, random, 0.3) & (np.arange(12) != 4)[:, None, None]
    with pytest.warns(barm.RecoveryWarning, match="No measurement comes near 1,440 cells"):
        result = barm.recover(A := barm.operators.kspace(mask), noisy(A(X), random))
    assert np.array_equal(result.determined.all(axis=(1, 2)), np.arange(12) != 4)
    assert_honest((result.matrix - X)[4], result.std[4], 0.9, widest=12)


def test_a_level_that_is_never_measured_is_a_guess():
    X, random = phantom(SHAPE) + 1, np.random.default_rng(0)
    mask = rows_kept(SHAPE, random, 0.3).copy()
    mask[:, 0, 0] = False
    with pytest.warns(barm.RecoveryWarning, match="overall level is a guess"):
        result = barm.recover(A := barm.operators.kspace(mask), noisy(A(X), random))
    assert not result.determined.any()


@quiet
def test_a_short_run_answers_with_error_bars(scan):
    X, A, b, _ = scan
    result = barm.recover(A, b, max_iter=25)
    assert result.status is Status.MAX_ITER and result.n_iter <= 25
    assert error(result.matrix, X) < 0.6 * error(A.adjoint(b), X)
    assert_honest(result.matrix - X, result.std)


@quiet
@pytest.mark.parametrize("shape", [(3000, 3, 3), (2, 4000, 3), (3, 9000)])
@pytest.mark.slow
def test_memory_follows_the_cells_of_long_thin_films(shape):
    random, X = np.random.default_rng(0), 2 + np.sin(np.indices(shape).sum(axis=0) / 9)
    A = barm.operators.kspace(random.random(shape) < 0.9)
    tracemalloc.start()
    barm.recover(A, noisy(A(X), random, 0.1), max_iter=20).std.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * X.size


@quiet
def test_a_huge_matrix_under_a_transform_is_never_dense():
    random, shape = np.random.default_rng(0), (20_000, 20_000)
    A = barm.operators.dct(*random.integers(60, size=(2, 1500)), shape)
    left, right = random.standard_normal((2, 20_000, 1))
    b = (
        (scipy.fft.dct(left.T, norm="ortho")[0, A.rows])
        * scipy.fft.dct(right.T, norm="ortho")[0, A.cols]
    )
    tracemalloc.start()
    result = barm.recover(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.rank == 1 and result.residual < 1e-9 and peak < 0.1 * 8 * 20_000**2


def test_a_film_that_cannot_fit_is_refused(scan, monkeypatch):
    monkeypatch.setattr("barm._support.memory.available", lambda: 1e6)
    monkeypatch.setattr("barm._support.memory._ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match=r"shape \(12, 40, 36\) needs about"):
        barm.recover(*scan[1:3])


def test_the_command_recovers_a_film(scan, cli):
    X, _, _, _ = scan
    mask = rows_kept(SHAPE, np.random.default_rng(0), 0.3)
    scipy.io.savemat(
        "scan.mat",
        {
            "mask": mask,
            "b": noisy(np.fft.fft2(X, norm="ortho").ravel(), np.random.default_rng(0)).reshape(
                SHAPE
            ),
        },
    )
    assert cli("recover", "scan.mat", "-o", "film.csv").failed_with("more than two axes")
    assert cli("recover", "scan.mat", "-o", "film.npy", "--std", "std.mat").code == 0
    assert error(np.load("film.npy"), X) < 0.06 and scipy.io.loadmat("std.mat")["X"].shape == SHAPE
    np.savez("flat.npz", A=np.eye(24), b=np.ones(24))
    assert cli("recover", "flat.npz", "--shape", "2,3,4", "-o", "ones.npy").code == 0
    assert_allclose(np.load("ones.npy"), np.ones((2, 3, 4)))
