"""An average of mixtures of different sizes and from different starts."""

from dataclasses import dataclass

import numpy as np

from barm._linalg.row_patterns import Chunks
from barm._models.interface import Estimate
from barm._models.mixture.gaussian import Mixture
from barm._support.types import Floats


@dataclass(frozen=True, eq=False)
class Ensemble:
    members: tuple[Mixture, ...]
    shares: Floats
    strengths: Floats
    """The shrinkage of each member, in rows; NaN if a saved file does not say."""

    def condition(self, Z: Floats, *, variances: bool = False) -> Estimate:
        chunks, mean, total = Chunks(Z), np.zeros(Z.shape), 0.0
        spread = np.zeros(Z.shape) if variances else None
        for member, share in zip(self.members, self.shares, strict=True):
            own, total = member.on_chunks(chunks, variances=variances), total + share
            step = own.mean - mean
            mean += share / total * step
            if spread is not None and own.variance is not None:
                spread += share * (own.variance + step * (own.mean - mean))
        return Estimate(mean, spread)
