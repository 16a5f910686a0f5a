"""Error against time for BARM and other Python packages, each at the best of its settings."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import FIGURES, HERE, heading, main, peer_python, row, seconds_to, trace

from barm import problems
from barm._plots import figure

# Name: shape, rank, entries, and the cap in seconds on each run of a peer.
PROBLEMS = {
    "Easy: 200×200 rank 5, 30% seen": ((200, 200), 5, 12_000, 10),
    "Hard: 100×100 rank 14, FR 0.87": ((100, 100), 14, 2993, 10),
    "Large: 2000×2000 rank 10, 10% seen": ((2000, 2000), 10, 400_000, 30),
}
PEERS = {
    "CVXPY + SCS": ("scs", [0]),
    "PyProximal": ("pyproximal", [0.2, 1]),
    "SoftImpute": ("softimpute", [2e-4]),
    "IterativeSVD": ("iterativesvd", [0, 1]),
}


def run_peer(path, peer, setting, cap):
    command = [peer_python(), HERE / "peer_completion.py", path, peer, str(setting), str(cap)]
    try:
        output = subprocess.run(
            command, stdout=subprocess.PIPE, timeout=cap + 12, check=True
        ).stdout
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
    return [tuple(map(float, line.split())) for line in output.splitlines()]


def merit(points):
    return seconds_to(points, 1e-3), min((error for _, error in points), default=np.inf)


def compare():
    heading(
        "Seconds to 1e-3 (else the lowest error)", "BARM", "GNMR", *PEERS, "Fastest peer / BARM"
    )
    with tempfile.TemporaryDirectory() as folder, figure(FIGURES / "peers.png", 10, 3.3) as drawing:
        for axes, (name, (*sizes, cap)) in zip(
            drawing.subplots(1, 3, sharey=True), PROBLEMS.items(), strict=True
        ):
            planted, path = problems.completion(*sizes, covered=True, seed=0), Path(folder, "x.npz")
            np.savez(path, X=planted.observed(), truth=planted.matrix, rank=planted.rank)
            curves = {"BARM": min((trace(planted, 1e-8) for _ in range(2)), key=merit)}
            told = {"method": "gnmr", "rank": planted.rank, "time_limit": cap}
            curves["GNMR"] = trace(planted, 1e-8, **told)
            for label, (peer, settings) in PEERS.items():
                curves[label] = min((run_peer(path, peer, s, cap) for s in settings), key=merit)

            merits = [merit(points) for points in curves.values()]
            cells = [
                f"{seconds:.3g}"
                if seconds < np.inf
                else f"({error:.0e})"
                if error < np.inf
                else "(none)"
                for seconds, error in merits
            ]
            ratio = min(merits[1:])[0] / merits[0][0]
            row(name, *cells, f"{ratio:.0f}" if ratio < np.inf else "no peer gets there")
            for label, points in curves.items():
                axes.loglog(
                    *np.reshape(points, (-1, 2)).T, ".-" if len(points) < 60 else "-", label=label
                )
            axes.axhline(1e-3, color="0.7", linewidth=0.8, zorder=0)
            axes.set(xlabel="seconds", ylim=(1e-9, 2))
            axes.set_title(name, fontsize=10)
        drawing.axes[0].set_ylabel("relative error")
        drawing.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
        )


if __name__ == "__main__":
    main(compare)
