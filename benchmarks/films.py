"""Real films and pictures under measurement operators."""

from collections import defaultdict
from itertools import product
from statistics import geometric_mean

import film_cases as cases
import numpy as np
import psutil
import scan_cases
from common import data_folder, heading, in_new_process, main, row, timed
from PIL import Image
from scipy.sparse.linalg import aslinearoperator, svds
from skimage.transform import resize

import barm


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def coverage(result, truth):
    """Inside the body. A 90% disc for a complex number has a radius of 1.517 deviations."""
    reach = (1.517 if np.iscomplexobj(truth) else 1.645) * result.std
    body = np.abs(truth) > 0.4 * np.abs(truth).mean()
    return np.mean((np.abs(result.matrix - truth) < reach)[body])


def scanned(X, coils):
    random = np.random.default_rng(0)
    mask = cases.rows_kept(X.shape, random)
    A = barm.operators.kspace(mask, cases.four_coils(X.shape) if coils > 1 else None)
    return A, cases.noisy(A(X), random).astype(np.complex64)


def scans():
    heading(
        *("Film", "Coils", "Error", "Zero-filling", "Nuclear norm", "Ratio"),
        *("Low rank plus sparse", "Ratio", "90% covers", "Noise", "Seconds", "÷ nuclear norm"),
    )
    barm.recover(*scanned(cases.phantom((8, 40, 40)), 1))
    for name in ("brain", "pincat"):
        for coils in (1, 4):
            A, b = scanned(X := cases.film(name), coils)
            result, seconds = timed(barm.recover, A, b)
            path, theirs = timed(list, cases.nuclear_path(A, b))
            ours, nuclear = error(result.matrix, X), min(error(each, X) for each in path)
            both = min(error(each, X) for each in cases.low_rank_plus_sparse(A, b))
            row(
                *(f"{name}, {'×'.join(map(str, X.shape))}", coils, f"{ours:.3f}"),
                *(f"{error(A.adjoint(b), X):.3f}", f"{nuclear:.3f}", f"{ours / nuclear:.2f}"),
                *(f"{both:.3f}", f"{ours / both:.2f}", f"{coverage(result, X):.0%}"),
                *(f"{result.noise**0.5:.4f}", f"{seconds:.1f}", f"{seconds / theirs:.2f}"),
            )


def regular():
    heading(
        *("Film", "Central rows", "Coils", "Error", "View sharing", "Low rank plus sparse"),
        *("Ratio", "Sure and wrong", "90% covers", "Seconds"),
    )
    for name, central, coils in product(("brain", "pincat"), (0, 8), (1, 4)):
        X = cases.film(name)
        mask = scan_cases.rows(X.shape, 4, shifting=True, central=central)
        A = barm.operators.kspace(mask, maps := cases.four_coils(X.shape) if coils > 1 else None)
        b = cases.noisy(A(X), np.random.default_rng(0)).astype(np.complex64)
        result, seconds = timed(barm.recover, A, b)
        ratio, wrong, covered = scan_cases.scores(result, X, cases.low_rank_plus_sparse(A, b))
        shared = min(error(each, X) for each in scan_cases.view_sharing(mask, maps, b))
        ours = error(result.matrix, X)
        row(
            *(name, central, coils, f"{ours:.3f}", f"{shared:.3f}", f"{ours / ratio:.3f}"),
            *(f"{ratio:.2f}", f"{wrong:.1%}", f"{covered:.0%}", f"{seconds:.1f}"),
        )


def suite():
    heading(
        *("Sampling", "Cases", "Error ÷ the better rival", "Worst", "Most sure and wrong"),
        *("90% covers: least", "Median", "Within 85% to 95%"),
    )
    found = defaultdict(list)
    for film in (cases.phantom, _smaller_pincat):
        for (_, kind), X, arguments, rivals in scan_cases.cases(film):
            found[kind].append(scan_cases.scores(barm.recover(*arguments), X, rivals()))
    for kind, scores in [*found.items(), ("all", np.concatenate(list(found.values())))]:
        ratios, wrong, covered = np.transpose(scores)
        row(
            *(kind.capitalize(), len(ratios), f"{geometric_mean(ratios):.2f}"),
            *(f"{ratios.max():.2f}", f"{wrong.max():.1%}", f"{covered.min():.0%}"),
            *(f"{np.median(covered):.0%}", f"{np.mean(np.abs(covered - 0.9) <= 0.05):.0%}"),
            shown=kind == "all" or ratios.max() > 1.2 or wrong.max() > 0.02,
        )


def _smaller_pincat(shape, seed):
    return resize(np.abs(cases.film("pincat"))[: shape[0]], shape)


class _Scaled:
    """What `nuclear_path` needs of an operator, with its largest singular value taken to 1."""

    def __init__(self, A, shape):
        self.A, self.shape, self.norm = aslinearoperator(A), shape, svds(A, 1, tol=1e-3)[1][0]

    def __call__(self, X):
        return self.A @ X.ravel() / self.norm

    def adjoint(self, values):
        return (self.A.T @ values).reshape(self.shape) / self.norm


def others():
    heading("Film", "Operator", "Error", "Nuclear norm", "Ratio", "90% covers", "Seconds")
    shop = np.load(data_folder() / "video" / "shop.npz")["frames"][:30].astype(float)
    films = {
        "brain, 24×64×64": np.abs(cases.film("brain"))[:, ::2, ::2],
        "shop, 30×72×96": shop / np.sqrt(np.mean(shop**2)),
        "phantom, 24×64×64": cases.phantom((24, 64, 64)),
    }
    for name, X in films.items():
        random = np.random.default_rng(0)
        operators = {
            "Six turning projections": (cases.turning_radon(X.shape, 6), 0.1),
            "Blur, one cell in four": (cases.blur_and_subsample(X.shape, random), 0.01),
        }
        for kind, (A, noise) in operators.items():
            b, scaled = cases.noisy(A @ X.ravel(), random, noise), _Scaled(A, X.shape)
            result, seconds = timed(barm.recover, A, b, X.shape)
            nuclear = min(error(each, X) for each in cases.nuclear_path(scaled, b / scaled.norm))
            ours = error(result.matrix, X)
            row(
                *(name, kind, f"{ours:.3f}", f"{nuclear:.3f}", f"{ours / nuclear:.2f}"),
                *(f"{coverage(result, X):.0%}", f"{seconds:.1f}"),
            )


def _run(shape, coils):
    """The seconds, and the GB that the process held before it started."""
    barm.recover(*scanned(cases.phantom((8, 40, 40)), 1))
    before = psutil.Process().memory_info().rss / 1e9
    A, b = scanned(cases.phantom(shape).astype(np.float32), coils)
    return timed(lambda: barm.recover(A, b).std)[1], before


def growth():
    heading("Phantom, four coils", "Seconds", "÷ the first", "Peak GB", "Growth ÷ the first")
    first = None
    for shape in [(50, 128, 128), (500, 128, 128), (50, 400, 400)]:
        (seconds, before), peak = in_new_process(_run, shape, 4)
        first = first or (seconds, peak - before)
        row(
            *("×".join(map(str, shape)), f"{seconds:.1f}", f"{seconds / first[0]:.1f}"),
            *(f"{peak:.2f}", f"{(peak - before) / first[1]:.1f}"),
        )


def pictures():
    heading("40×40 from 640", "Error ÷ least norm", "Worst", "90% covers: least", "Most")
    paths = [*sorted((data_folder() / "photos").iterdir()), data_folder() / "chessboard/left01.jpg"]
    lowest = np.argsort(np.hypot(*np.indices((40, 40))), axis=None, kind="stable")[:640]
    operators = {
        "Gaussian": barm.operators.dense(np.random.default_rng(0).standard_normal((640, 40, 40))),
        "Low DCT": barm.operators.dct(*np.divmod(lowest, 40), (40, 40)),
    }
    for kind, A in operators.items():
        ratios, covered = [], []
        for path in paths:
            X = np.asarray(Image.open(path).convert("L").resize((40, 40)), float)
            result = barm.recover(A, A(X))
            least = np.linalg.lstsq(A.as_array().reshape(640, -1), A(X))[0].reshape(40, 40)
            ratios.append(error(result.matrix, X) / error(least, X))
            covered.append(coverage(result, X))
            own = f"{ratios[-1]:.2f}", "", f"{covered[-1]:.0%}", ""
            row(f"{kind}, {path.stem}", *own, shown=False)
        row(
            *(kind, f"{geometric_mean(ratios):.2f}", f"{max(ratios):.2f}"),
            *(f"{min(covered):.0%}", f"{max(covered):.0%}"),
        )


if __name__ == "__main__":
    main(scans, regular, suite, others, growth, pictures)
