"""On any pattern of gaps, each cell is right or is marked as a guess."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pylops
import pytest
import scipy.fft
from intervals import assert_honest
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import RecoveryWarning, Status, problems
from barm._families import FACTORS, PATTERNS
from barm._models.lowrank.tangent import Tangent
from barm._support.monitor import Monitor
from barm._support.types import freedom
from barm.metrics import relative_error

quiet = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def low_rank(random, n, m, rank):
    return random.standard_normal((n, rank)) @ random.standard_normal((rank, m))


def corner():
    seen = np.ones((40, 50), dtype=bool)
    seen[:20, :20] = False
    return seen


def batches(shared):
    seen, first = np.zeros((60, 29), dtype=bool), (29 - shared) // 2
    seen[:30, : first + shared] = seen[30:, first:] = True
    return seen


def band(side, width):
    return np.abs(np.subtract.outer(range(side), range(side))) < width


def jacobian(planted):
    (U, _, Vt), A = planted.factors, planted.operator.as_array()
    return np.hstack([(A @ Vt.T).reshape(len(A), -1), (A.mT @ U).reshape(len(A), -1)])


def free_cells(planted):
    """From the null space of the dense Jacobian."""
    (U, _, Vt), J, n = planted.factors, jacobian(planted), planted.shape[0]
    step = np.random.default_rng(0).standard_normal(J.shape[1])
    step = (step - np.linalg.lstsq(J, J @ step, rcond=1e-9)[0]).reshape(-1, planted.rank)
    return np.abs(step[:n] @ Vt + U @ step[n:].T) > 1e-9


@pytest.mark.slow_after(10)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("seen", [corner(), *map(batches, (3, 4, 5)), band(50, 8), band(200, 9)])
def test_blocks_and_bands_are_exact(seen, seed):
    truth = low_rank(np.random.default_rng(seed), *seen.shape, 3)
    result = barm.complete(np.where(seen, truth, np.nan))
    assert (result.rank, result.status, result.expected_error) == (3, Status.CONVERGED, None)
    assert_allclose(result.matrix, truth, atol=1e-7)
    assert result.determined.all()
    assert not result.std.any()


@pytest.mark.slow_after(9)
@quiet
@pytest.mark.parametrize("factors", FACTORS)
def test_the_families_are_right_or_marked(factors):
    returned = possible = 0
    for number, pattern in enumerate(PATTERNS):
        random = np.random.default_rng([number, len(factors)])
        shape, rank = random.integers(20, 45, 2), random.integers(1, 4) + (factors == "offset")
        size = int(random.choice([1.3, 1.6, 2]) * freedom(shape, rank))
        planted = problems.realistic(shape, rank, size, factors=factors, pattern=pattern, seed=0)
        result = barm.complete(planted.observed())
        error = np.abs(result.matrix - planted.matrix)[result.determined]
        assert error.max(initial=0) < 1e-4, pattern
        assert not len(result.outliers[0]), pattern
        fixed = ~free_cells(planted)
        returned, possible = returned + np.sum(result.determined & fixed), possible + fixed.sum()
    # Among zeros and twins, the certificate gives up some cells to be sure of the others.
    assert returned > (0.55 if factors in ("sparse", "binary", "communities") else 0.9) * possible


@pytest.mark.slow_after(2)
@quiet
@pytest.mark.parametrize("pattern", ["uniform", "popular", "band", "runs", "dropout"])
def test_intervals_cover(pattern):
    covered = []
    for factors, seed in product(("gaussian", "student"), range(3)):
        options = {"factors": factors, "pattern": pattern, "noise": 0.05**2, "seed": seed}
        planted = problems.realistic((50, 40), 2, 520, **options)
        result, gaps = barm.complete(planted.observed()), np.isnan(planted.observed())
        inside = np.abs(result.matrix - planted.matrix) < 1.645 * result.std
        covered += inside[gaps & result.determined].tolist()
    assert 0.84 < np.mean(covered) < 0.97


@pytest.mark.parametrize("make", [problems.completion, problems.gaussian, problems.dct])
def test_std_is_that_of_the_dense_posterior(make):
    planted = make((30, 24), 2, 400, noise=1e-4, seed=1)
    result, (U, _, Vt) = barm.recover(planted.operator, planted.values), planted.factors
    cells = np.hstack(
        [np.kron(np.eye(30), Vt.T), np.einsum("ia,jl->ijla", U, np.eye(24)).reshape(720, -1)]
    )
    half = cells @ np.linalg.pinv(jacobian(planted), rcond=1e-9)
    ratio = result.std.ravel() / np.sqrt(result.noise * np.sum(half**2, axis=1))
    assert np.median(ratio) == pytest.approx(1, abs=0.06)
    assert_allclose(ratio, 1, atol=0.4)


def test_batches_that_share_one_column_are_guesses():
    random, seen = np.random.default_rng(0), batches(1)
    truth = low_rank(random, 60, 29, 3)
    with pytest.warns(RecoveryWarning, match="underdetermined"):
        result = barm.complete(
            np.where(seen, truth + 0.05 * random.standard_normal((60, 29)), np.nan)
        )
    error = (result.matrix - truth)[~seen]
    assert_array_equal(result.determined, seen)
    assert_honest(error, result.std[~seen])
    assert result.std[seen].max() < 0.1 < result.std[~seen].min()
    assert 0.5 < result.expected_error / np.sqrt(np.mean(error**2)) < 2


@pytest.mark.slow
@quiet
def test_distances_of_near_pairs():
    points = np.random.default_rng(0).random((60, 2))
    squares = np.sum((points[:, None] - points) ** 2, axis=2)
    result = barm.complete(np.where(squares < 0.35**2, squares, np.nan))
    assert result.rank == 4
    assert result.determined.mean() > 0.9
    assert_allclose(result.matrix[result.determined], squares[result.determined], atol=1e-8)


def test_a_sampled_transform_from_pylops():
    for seed in range(14):
        random = np.random.default_rng(seed)
        truth, kept = low_rank(random, 12, 10, 1), np.sort(random.choice(120, 80, replace=False))
        A = pylops.Restriction(120, kept) * pylops.signalprocessing.DCT((12, 10))
        result = barm.recover(A, A.matvec(truth.ravel()), (12, 10))
        assert result.rank == 1
        assert relative_error(result, truth) < 1e-9


def test_a_general_operator_that_misses_a_column():
    random = np.random.default_rng(0)
    truth, A = low_rank(random, 10, 8, 2), random.standard_normal((60, 10, 8))
    A[:, :, 3] = 0
    with pytest.warns(RecoveryWarning, match=r"1 column \(3\)"):
        result = barm.recover(A, np.tensordot(A, truth))
    assert_array_equal(result.determined, np.broadcast_to(np.arange(8) != 3, (10, 8)))
    assert_allclose(result.matrix[result.determined], truth[result.determined], atol=1e-9)


def test_a_missing_row_of_coefficients_leaves_no_cell_sure():
    truth, (rows, cols) = low_rank(np.random.default_rng(0), 9, 8, 1), np.divmod(range(8, 72), 8)
    values = scipy.fft.dctn(truth, norm="ortho")[rows, cols]
    with pytest.warns(RecoveryWarning, match="gaps undetermined"):
        assert not barm.recover(barm.operators.dct(rows, cols, (9, 8)), values).determined.any()


def test_zeros_do_not_vouch_for_each_other():
    X = np.outer([1.0, 2, 3, 0, 5], [1.0, 2, 0, 4, 7])
    X[4, [0, 1, 3, 4]] = X[[0, 1, 2, 4], 4] = np.nan  # Each is seen only where the other is zero.
    with pytest.warns(RecoveryWarning):
        result = barm.complete(X)
    assert not result.determined[[4, 4, 0], [4, 0, 4]].any()


@quiet
def test_a_part_with_nothing_to_spare_is_not_vouched_for():
    truth, seen = low_rank(np.random.default_rng(0), 12, 12, 2), np.zeros((12, 12), dtype=bool)
    seen[2:, 2:] = seen[:2, :2] = True
    seen[[0, 1, 4, 5], [2, 3, 0, 1]] = True  # Eight entries for eight unknowns, none linear.
    result = barm.complete(np.where(seen, truth, np.nan))
    assert result.rank == 2
    assert_array_equal(result.determined, seen)


def test_a_band_is_factorised_as_one():
    random = np.random.default_rng(0)
    rows, cols = np.nonzero(band(90, 6)[:, random.permutation(90)])
    pattern = barm.operators.entries(rows, cols, (90, 90)).reduce(rows * 1.0).operator
    U, V, *descent = random.standard_normal((4, 90, 3))
    assert pattern.band[1] < 45
    solvers = [Tangent(pattern, U, V, (np.ones(3),) * 2, Monitor(), stiff=s) for s in (True, False)]
    assert [solver.direct for solver in solvers] == [True, False]
    assert_allclose(*(np.vstack(solver.solve(descent)) for solver in solvers), atol=1e-8)


def test_an_exact_fit_with_no_measurement_to_spare_has_the_right_rank():
    planted = problems.gaussian((16, 16), 4, freedom((16, 16), 4), seed=0)
    with pytest.warns(RecoveryWarning, match="underdetermined"):
        result = barm.recover(planted.operator, planted.values, noise=0)
    assert (result.rank, result.determined.any()) == (4, False)
    assert result.residual < 1e-10


@quiet
def test_error_bars_survive_saving_and_need_nothing_dense(tmp_path):
    X = problems.realistic((40, 30), 2, 400, pattern="band", noise=1e-3, seed=0).observed()
    X[5] = np.nan
    result = barm.complete(X)
    result.save(tmp_path / "saved.npz")
    loaded, (rows, cols) = barm.load(tmp_path / "saved.npz"), np.indices(X.shape)
    assert_allclose(loaded.predict(rows, cols - 30, return_std=True), [result.matrix, result.std])
    assert_array_equal(loaded.is_determined(rows, cols), result.determined)
    assert not {"matrix", "std", "determined"} & set(vars(loaded))
    assert not result.determined[5].any()


def test_the_command_counts_and_leaves_guesses(cli):
    Path("in.csv").write_text("name,a,b,c\np,1,2,3\nq,2,4,\nr,,,\ns,3,6,9\nt,4,,12\n")
    _, out, err = cli("complete", "in.csv", "--std", "std.csv", "--plot", "map.png")
    assert "Guesses: 3 of the 5 gaps" in err
    assert "line 4" in err
    std = np.loadtxt("std.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    assert_array_equal(std > 0, np.broadcast_to(np.arange(5)[:, None] == 2, (5, 3)))
    _, out, err = cli("complete", "in.csv", "--leave-guesses", "--json")
    assert out.splitlines()[3] == "r,,,"
    assert float(out.splitlines()[2].split(",")[3]) == pytest.approx(6)
    assert (json.loads(err)["gaps"], json.loads(err)["guessed"]) == (5, 3)

    Path("at.csv").write_text("2,0\n1,2\n")
    out = cli("complete", "in.csv", "--at", "at.csv", "--leave-guesses").out
    assert out.splitlines()[0] == "2,0,"
    assert cli("complete", "in.csv", "--std", "in.csv").failed_with("named twice")
    assert cli("complete", "in.csv", "--leave-guesses", "-o", "f.npz").failed_with("factors")
