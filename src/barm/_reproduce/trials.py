"""One method on one random problem; and many of those, in parallel and resumably."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import barm
from barm import metrics, problems
from barm._support.replacing import atomic

Result = dict[str, Any]

_VERSION = 1
_GENERATORS: dict[str, Callable[..., problems.Planted]] = {
    "completion": problems.completion,
    "gaussian": problems.gaussian,
    "correlated": partial(problems.gaussian, correlated=True),
    "dct": problems.dct,
}
# The symmetric form is cut off when all its remaining steps would move it by less than this
# fraction, well inside the paper's threshold of 1e-3, or after this many steps: fewer where
# each is costly (a dense operator) or cannot lead to success (an unrecoverable mask).
_STILL, _STEPS, _FEWER_STEPS = 2e-4, 1000, 250
# The paper's λ for its noisy test, in which the error has all but settled by this step.
_NOISY = {"noise": 1e-3, "max_iter": 100}
_DENSE_COSTS = {"auto": 1.0, "symmetric": 25, "irls0": 25, "altmin": 40, "nuclear": 2}
_SPARSE_COSTS = {"auto": 0.3, "symmetric": 4, "irnn": 20}


class Setting(NamedTuple):
    """A kind of square problem."""

    kind: str
    side: int
    rank: int
    size: int
    noise: float = 0.0
    decay: float = 0.0

    @property
    def dense(self) -> bool:
        return self.kind in ("gaussian", "correlated")

    @property
    def ratio(self) -> float:
        return metrics.freedom_ratio((self.side, self.side), self.rank, self.size)


class Trial(NamedTuple):
    setting: Setting
    method: str
    number: int

    @property
    def name(self) -> str:
        return "-".join(map(str, (*self.setting, self.method, self.number)))

    @property
    def cost(self) -> float:
        """Roughly the seconds that it takes. It only sets the order of the work."""
        setting = self.setting
        if setting.dense:
            unit, weights = setting.size**2 * setting.side**2 / 2.5e9, _DENSE_COSTS
        else:
            unit, weights = (setting.side / 100) ** 2.3, _SPARSE_COSTS
        return float(unit * weights.get(self.method, 5) * (0.3 + setting.ratio**3))


class _Watch:
    """Records the error at each step. The cut-off looks at the estimates alone."""

    def __init__(self, planted: problems.Planted, *, cut_off: bool) -> None:
        self._planted, self._cut_off = planted, cut_off
        self._previous, self._change = np.zeros(planted.shape), 1.0
        self._streak = 0
        self.errors: list[float] = []

    def __call__(self, progress: barm.Progress) -> bool:
        current, before = progress.matrix, self._change
        self.errors.append(metrics.relative_error(current, self._planted))
        change = metrics.relative_error(self._previous, current) if current.any() else 1.0
        self._previous, self._change = current, change
        # Steps that go on shrinking at this rate add up to change² / (before − change).
        still = change < _STILL and change**2 < _STILL * (before - change)
        self._streak = self._streak + 1 if still else 0  # One short step can be chance.
        return self._cut_off and self._streak == 3


def run(trial: Trial) -> Result:
    """The seed depends on the setting and the trial's number alone, so methods share problems."""
    (kind, side, rank, size, noise, decay), method = trial.setting, trial.method
    # From one seed, a correlated operator would state the very constraints of the Gaussian one.
    seed = [trial.number, side, rank, size] + ([1] if kind == "correlated" else [])
    planted = _GENERATORS[kind]((side, side), rank, size, noise=noise, decay=decay, seed=seed)
    options: dict[str, Any] = {"method": method}
    if method in ("niht", "altmin"):
        options["rank"] = rank
    if method == "symmetric":
        steps = _STEPS if planted.recoverable and not trial.setting.dense else _FEWER_STEPS
        options |= _NOISY if noise else {"noise": 0, "max_iter": steps}
    elif method != "auto" and noise:
        options["noise"] = noise
    elif method == "auto" and trial.setting.ratio == 1:
        options["noise"] = 0  # With nothing to spare, noise cannot be told from signal.

    watch = _Watch(planted, cut_off=method == "symmetric")
    start = time.perf_counter()
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):
        warnings.simplefilter("ignore", barm.RecoveryWarning)
        callback = watch if method in ("auto", "symmetric") else None
        result = barm.recover(planted.operator, planted.values, callback=callback, **options)
    return {
        "error": metrics.relative_error(result, planted),
        "gap": min(metrics.spectral_gap(result, rank), 1e300) if result.residual < 1e-3 else 0.0,
        "recoverable": bool(planted.recoverable),
        "spectrum": result.factors[1][: 2 * rank + 5].tolist(),
        "errors": watch.errors,
        "seconds": time.perf_counter() - start,
    }


def _named(trial: Trial) -> tuple[Trial, Result]:
    return trial, run(trial)


class Store:
    """Finished trials, one file each."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder

    def get(self, trial: Trial) -> Result | None:
        try:
            saved = json.loads((self._folder / f"{trial.name}.json").read_text())
            return dict(saved["result"]) if saved["version"] == _VERSION else None
        except (OSError, ValueError, KeyError, TypeError):  # Not run yet, or damaged: run it.
            return None

    def pending(self, trials: Iterable[Trial]) -> list[Trial]:
        """Cheap and early trials come first, so that a run cut short still covers the most."""
        left = [trial for trial in dict.fromkeys(trials) if self.get(trial) is None]
        return sorted(left, key=lambda trial: (trial.number + 0.3) * trial.cost)

    def run(self, trials: list[Trial], jobs: int, seconds: float | None) -> Iterator[Trial]:
        """Yields each trial once it is saved. None is started after `seconds`."""
        end = time.monotonic() + (np.inf if seconds is None else seconds)
        calls = (delayed(_named)(trial) for trial in trials if time.monotonic() < end)
        parallel = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        for trial, result in parallel(calls):
            with atomic(self._folder / f"{trial.name}.json") as stream:
                stream.write(json.dumps({"version": _VERSION, "result": result}).encode())
            yield trial
