"""An average of mixtures of different sizes and from different starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from barm._models.interface import Estimate
from barm._models.mixture.gaussian import Mixture, probabilities
from barm._support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class _Average(Mixture):
    """The components of all the members. A row moves weight only within each member."""

    ends: Ints
    shares: Floats

    def _shares(self, logs: Floats) -> Floats:
        members = np.split(logs + np.log(self.weights)[:, None], self.ends)
        pairs = zip(self.shares, members, strict=True)
        return np.concatenate([share * probabilities(own) for share, own in pairs])


@dataclass(frozen=True, eq=False)
class Ensemble:
    members: tuple[Mixture, ...]
    shares: Floats
    strengths: Floats
    """The shrinkage of each member, in rows; NaN if a saved file does not say."""

    @cached_property
    def _joined(self) -> Mixture:
        parts = zip(
            *((own.weights, own.means, own.covariances) for own in self.members), strict=True
        )
        weights, means, covariances = map(np.concatenate, parts)
        ends = np.cumsum([len(own.weights) for own in self.members])
        return _Average(weights, means, covariances, ends[:-1], self.shares / self.shares.sum())

    def condition(self, Z: Floats, *, variances: bool = False) -> Estimate:
        return self._joined.condition(Z, variances=variances)
