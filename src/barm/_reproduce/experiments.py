"""Which trials each of the paper's figures and tables is made of."""

from typing import NamedTuple

from barm._reproduce.trials import Setting, Trial
from barm._support.types import freedom

BARM = ("symmetric", "auto")
_BLIND, _TOLD = (*BARM, "irls0", "nuclear"), (*BARM, "niht", "altmin")


class Scale(NamedTuple):
    """Smaller runs shrink sides and ranks alike, and keep each problem's FR."""

    factor: float
    trials: int
    phase_side: int

    def setting(self, full: Setting) -> Setting:
        if self.factor == 1:
            return full
        side = min(max(round(full.side * self.factor), 10), round(200 * self.factor))
        rank = max(round(full.rank * side / full.side), 1)
        size = min(round(freedom((side, side), rank) / full.ratio), side * side * 3 // 4)
        return full._replace(side=side, rank=rank, size=size)


SCALES = {"full": Scale(1, 10, 40), "quick": Scale(0.3, 2, 20), "tiny": Scale(0.08, 1, 8)}


class Panel(NamedTuple):
    title: str
    settings: list[Setting]
    methods: tuple[str, ...]


class Experiment(NamedTuple):
    title: str
    view: str
    """The function in `figures` that draws it."""
    panels: list[Panel]

    def trials(self, count: int) -> list[Trial]:
        return [
            Trial(setting, method, number)
            for panel in self.panels
            for setting in panel.settings
            for method in panel.methods
            for number in range(count)
        ]


def experiments(scale: Scale) -> dict[str, Experiment]:
    def panel(title: str, methods: tuple[str, ...], settings: list[Setting]) -> Panel:
        by_rank: dict[object, Setting] = {}
        for full in settings:
            small = scale.setting(full)
            sweep = len({each.size for each in settings}) == 1
            by_rank[small.rank if sweep else small] = small
        return Panel(title, list(by_rank.values()), methods)

    def half(
        title: str, methods: tuple[str, ...], ranks: tuple[int, ...], **options: float
    ) -> Panel:
        return panel(
            title, methods, [Setting("completion", 150, r, 11250, **options) for r in ranks]
        )

    def measured(kinds: tuple[str, ...], methods: tuple[str, ...]) -> list[Panel]:
        return [
            panel(kind, methods, [Setting(kind, side, rank, 1000) for rank in ranks])
            for side, ranks in ((50, (3, 6, 9, 11)), (100, (1, 3, 5)))
            for kind in kinds
        ]

    def by_ratio(title: str, rows: list[tuple[int, int, float]]) -> Panel:
        settings = [
            Setting("completion", n, r, round(freedom((n, n), r) / fr)) for n, r, fr in rows
        ]
        return panel(title, (*BARM, "irls0"), settings)

    ranks, dense, n = (20, 28, 34, 39, 43), ("gaussian", "correlated"), scale.phase_side
    grid = [
        Setting("completion", n, rank, round(tenths * n * n / 10))
        for tenths in range(1, 10)
        for rank in range(1, n)
    ]
    limits = [Setting("gaussian", 50, 11, 979), Setting("gaussian", 100, 5, 975)]
    return {
        "completion": Experiment(
            "Completion with half of the entries",
            "success",
            [half("completion", (*_BLIND, "irnn", "vsbl"), ranks)],
        ),
        "tables": Experiment(
            "The two completion tables",
            "bars",
            [
                by_ratio("Table I", [(500, 20, 0.78), (40, 9, 0.8), (100, 14, 0.87)]),
                by_ratio("Table II", [(100, 14, ratio) for ratio in (0.9, 0.95, 0.99)]),
            ],
        ),
        "operators": Experiment("General operators", "success_and_error", measured(dense, _BLIND)),
        "failure": Experiment(
            "As many measurements as degrees of freedom",
            "spectra",
            [panel("gaussian", BARM, [setting]) for setting in limits],
        ),
        "dct": Experiment("Sampled DCT", "success_and_rank", measured(("dct",), _BLIND)),
        "noise": Experiment(
            "Completion with noise of deviation 0.1",
            "error",
            [half("completion", (*BARM, "nuclear", "irnn"), (15, 25, 35), noise=0.01)],
        ),
        "rank-aware": Experiment(
            "Against methods that are told the rank",
            "success",
            [
                *measured(dense, _TOLD),
                half("completion", _TOLD, ranks),
                half("completion, decaying", _TOLD, ranks, decay=0.8),
            ],
        ),
        "convergence": Experiment(
            "Convergence",
            "convergence",
            [panel("gaussian", BARM, [Setting("gaussian", 50, r, 1000)]) for r in (1, 11)],
        ),
        "phase": Experiment(
            "Where recovery succeeds",
            "phase",
            [Panel("completion", [each for each in grid if each.ratio <= 1], _BLIND)],
        ),
    }
