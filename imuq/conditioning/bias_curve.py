"""The bias over time, from the rests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from imuq.blocks import Floats
from imuq.conditioning.rest import Rest

WALKS = np.radians(np.geomspace(1e-4, 1e-1, 13))
"""Rate random walks to choose from, rad/s/√s: from a good MEMS gyro to one that is warming up."""
LEAST_VARIANCE = 1e-24
"""(rad/s)². Keeps noiseless data from dividing by zero."""


@dataclass(frozen=True, eq=False)
class BiasCurve:
    """Straight lines between knots, level before the first and after the last."""

    t: Floats
    rates: Floats

    @classmethod
    def through(cls, rests: Sequence[Rest]) -> Self:
        """The likeliest bias, if it is a random walk that the rests measure.

        So a short or shaky rest counts for little, and a bias that stays put is averaged over all
        rests, while one that moves is followed. The rests themselves tell how fast it walks.
        """
        parts = [part for rest in rests for part in rest.parts]
        t = np.array([(part.start + part.end) / 2 for part in parts])
        order = np.argsort(t, kind="stable")  # A raw clock may run backwards.
        rates = np.array([part.rate for part in parts])
        variances = np.array([part.variance for part in parts]) + LEAST_VARIANCE
        return cls(t[order], _smooth(t[order], rates[order], variances[order]))

    def at(self, t: Floats) -> Floats:
        """The (n, 3) bias, rad/s."""
        return np.array([np.interp(t, self.t, axis) for axis in self.rates.T]).T


def _smooth(t: Floats, rates: Floats, variances: Floats) -> Floats:
    """A Kalman filter for each of WALKS at once, then a backward pass for the likeliest."""
    growth = np.outer(np.diff(t), WALKS**2)
    means, spreads = np.empty((len(t), len(WALKS), 3)), np.empty((len(t), len(WALKS)))
    means[0], spreads[0] = rates[0], variances[0]
    cost = np.zeros(len(WALKS))
    for k in range(1, len(t)):
        predicted, surprise = spreads[k - 1] + growth[k - 1], rates[k] - means[k - 1]
        total = predicted + variances[k]
        cost += 3 * np.log(total) + (surprise**2).sum(axis=1) / total
        means[k] = means[k - 1] + (predicted / total)[:, None] * surprise
        spreads[k] = predicted * variances[k] / total
    best = cost.argmin()
    smoothed = means[:, best].copy()
    gains = spreads[:-1, best] / (spreads[:-1, best] + growth[:, best])
    for k in reversed(range(len(t) - 1)):
        smoothed[k] += gains[k] * (smoothed[k + 1] - smoothed[k])
    return smoothed
