"""What the user asked for."""

from dataclasses import dataclass

from barm._data.side import SideInformation
from barm._models.lowrank.problem import SolverOptions
from barm._support.hermitian import Structure


@dataclass(frozen=True)
class Request:
    method: str = "auto"
    rank: int | None = None
    noise: float | None = None
    """A variance, or None if it is to be learned."""
    learn_scales: bool = False
    outliers: bool = True
    structure: Structure | None = None
    background: bool = False
    """Whether to keep only the directions that most cells share."""
    axes: tuple[int, ...] = ()
    """The shape of the answer, if an operator measures an array of more than two axes."""
    side: SideInformation | None = None

    @property
    def options(self) -> SolverOptions:
        return SolverOptions(self.rank, self.noise, self.outliers, self.tuned)

    @property
    def tuned(self) -> bool:
        """Whether the package's own methods are wanted, rather than a published one."""
        return self.method == "auto"

    @property
    def free(self) -> bool:
        """Whether the answer may have any rank and any form."""
        return self.tuned and not (self.rank or self.structure or self.noise == 0)

    @property
    def plain(self) -> bool:
        """Whether it is a fill with every choice left to the package."""
        return self.free and self.noise is None and not self.background
