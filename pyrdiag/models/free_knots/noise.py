"""The noise about a gaussian fit: a variance that may change from row to row, and outliers.

The density is normal up to `CUTOFF` standard deviations, and falls as a power beyond. Its maximum
likelihood fit is weighted least squares in which no row's square counts for more than CUTOFF^2.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pyrdiag.models.free_knots.variance import (
    CUTOFF,
    Trend,
    Variables,
    capped_scale,
    choose_trends,
    cost_of_trends,
    log_variance,
)
from pyrdiag.numerics.types import Floats

# The area under that density, beside the normal's 1.
_TAILS = math.sqrt(2 / math.pi) * math.exp(-(CUTOFF**2) / 2) * CUTOFF / (CUTOFF**2 - 1)
_AREA = float(2 * special.ndtr(CUTOFF) - 1 + _TAILS)
# What allowing for outliers must gain in -2 log-likelihood, so that normal errors seldom get it.
_COST_OF_OUTLIERS = 3.0
# An outlier costs no more beyond so many standard deviations, or knots about it would be cheaper.
_GROSS = 10.0
_SKEWNESS_Z = 2.5


@dataclass(frozen=True, eq=False)
class Noise:
    """A row's variance is `scale` over its prior weight and its `variance_weights`.

    The `outlier_weights` of the fit, and the `search_weights` that take their place in the search
    for knots, are 1 for all rows but outliers. `cost` is -2 log-likelihood, up to a constant, plus
    the cost of each allowance.
    """

    scale: float
    trends: tuple[Trend, ...]
    variance_weights: Floats
    outlier_weights: Floats
    search_weights: Floats
    cost: float
    has_ties: bool = False

    @classmethod
    def constant(cls, scale: float, n: int) -> "Noise":
        return cls(scale, (), np.ones(n), np.ones(n), np.ones(n), math.nan)

    @property
    def weights(self) -> Floats:
        return self.variance_weights * self.outlier_weights

    @property
    def is_plain(self) -> bool:
        return not self.trends and bool((self.search_weights == 1).all())

    @property
    def weights_the_search_apart(self) -> bool:
        """So it does if the errors are skewed, or the response `has_ties`."""
        return bool((self.search_weights < self.outlier_weights).any())

    @property
    def n_parameters(self) -> int:
        """Beyond the scale. Each outlier has a variance of its own."""
        outliers = int(np.count_nonzero(self.outlier_weights < 1))
        return outliers + sum(len(trend.nodes) - 1 for trend in self.trends)


def outlier_weights(squares: Floats, scale: float, cutoff: float = CUTOFF) -> Floats:
    limit = cutoff**2 * scale
    return limit / np.maximum(squares, limit)


def fit_noise(residuals: Floats, variables: Variables, floor: float, doubt: float) -> Noise:
    """The noise that best explains weighted residuals. The variance may follow the `variables`.

    No scale is below `floor`. Each allowance costs `doubt` more than usual.
    """
    n, squares = len(residuals), residuals**2
    trends = choose_trends(squares, variables, doubt) if capped_scale(squares) > floor else ()
    weights, cost = np.exp(-log_variance(trends, variables)), cost_of_trends(trends, doubt)
    squares = squares * weights
    scale = max(float(squares.mean()), floor)
    normal = Noise(scale, trends, weights, np.ones(n), np.ones(n), cost + n * math.log(scale))

    scale = max(capped_scale(squares), floor)
    lowered = outlier_weights(squares, scale)
    in_the_tails = -(CUTOFF**2) * np.log(np.maximum(lowered, (CUTOFF / _GROSS) ** 2)).sum()
    cost += n * math.log(scale * _AREA**2) + in_the_tails + _COST_OF_OUTLIERS + doubt
    heavy = Noise(scale, trends, weights, lowered, lowered, cost)
    return min(normal, heavy, key=lambda each: each.cost)


def keeping_the_mean(noise: Noise, residuals: Floats) -> Noise:
    """If the errors are skewed, their long tail is part of the mean, and must count in the fit.

    Skewness is judged without the outliers. Only a row that would outweigh all others stays capped.
    """
    residuals, is_outlier = residuals * np.sqrt(noise.variance_weights), noise.search_weights < 1
    bulk = residuals[~is_outlier] - residuals[~is_outlier].mean()
    if not is_outlier.any() or not bulk.std() > 1e-6 * math.sqrt(noise.scale):
        return noise
    bulk /= bulk.std()
    # The mean of these is the skewness, and their spread gives its standard error.
    cubes = (bulk**3 - 3 * bulk) * np.sign(np.sign(residuals[is_outlier]).sum())
    if cubes.sum() <= _SKEWNESS_Z * cubes.std() * math.sqrt(len(bulk)):
        return noise
    weights = outlier_weights(residuals**2, noise.scale, max(math.sqrt(len(residuals)), CUTOFF))
    centred = residuals - np.average(residuals, weights=weights)
    return replace(noise, scale=float(np.mean(weights * centred**2)), outlier_weights=weights)
