"""Pilot fits, which measure the noise so that knots can be priced."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyrdiag.models.free_knots.joint import JointFit, Knots, Problem
from pyrdiag.models.free_knots.noise import Noise, fit_noise, keeping_the_mean, outlier_weights
from pyrdiag.models.free_knots.scoring import LocalScoring, rounding_variance
from pyrdiag.models.free_knots.tables import count_searched, table_cost
from pyrdiag.models.free_knots.variance import capped_scale
from pyrdiag.numerics.types import Floats

# Pilots are compared at the first penalty. They are searched for at the second, and least squares
# stops halving its penalty below the third.
_JUDGING_PENALTY = 8.0
_SEARCH_PENALTY = 6.0
_LOWEST_PENALTY = 5.0
_HIGHEST_RESISTANT_PENALTY = 32.0
_ROUNDS = 3
# What a rough curve leaves unfitted looks like odd noise. So each searched knot raises the cost
# of an allowance by this much, and with many of them only the residuals can call for one.
_DOUBT = 1.5
_MANY_KNOTS = 15


class Explanation(NamedTuple):
    fit: JointFit
    noise: Noise


@dataclass(frozen=True, eq=False)
class Pilot:
    """For a gaussian response. `surcharge` is in units of the scale, which is at least `floor`."""

    problem: Problem
    y: Floats
    surcharge: float
    first: JointFit
    floor: float

    @classmethod
    def of(cls, problem: Problem, y: Floats, start: Knots, surcharge: float) -> "Pilot":
        first = LocalScoring(problem, y).fit(start)
        variance = first.deviance / len(y)
        if surcharge:
            # One gross outlier must not set the floor.
            centred = y - problem.offset - np.median(y - problem.offset)
            variance = min(variance, capped_scale(problem.weights * centred**2) or variance)
        floor = max(1e-14 * variance, rounding_variance(y, problem.weights))
        return cls(problem, y, surcharge, first, floor)

    def plain_noise(self) -> Noise:
        """The residual variance of a fit that has already taken up the jumps and peaks."""
        return Noise.constant(self._variance(self._least_squares()), len(self.y))

    def noise(self) -> Noise:
        """The noise, with any outliers or unequal variance.

        Least squares puts knots about an outlier, and a fit that distrusts outliers from the start
        can miss a narrow peak. So both are tried.
        """
        best = self._settled(self._least_squares())
        if not best.noise.is_plain or self._searched(best.fit) <= _MANY_KNOTS:
            other = self._settled(self._resistant(best.noise.variance_weights))
            best = min(best, other, key=lambda each: each.noise.cost + self._cost(each.fit))
        return keeping_the_mean(best.noise, self._residuals(best.fit))

    def _least_squares(self) -> JointFit:
        """The best fit on the way, as the price falls until knots are cheap beside the variance."""
        n, fit = len(self.y), self.first
        price, fits = 16 * fit.deviance / n, [fit]
        while price >= _LOWEST_PENALTY * (variance := self._variance(fit)):
            price /= 2
            fit = self._scoring(1.0, variance).backfit(fit, price)
            fits.append(fit)
        return min(fits, key=lambda each: n * math.log(self._variance(each)) + self._cost(each))

    def _resistant(self, variance_weights: Floats) -> JointFit:
        """The same descent, with the outliers of each fit given less weight in the next."""
        fit, price = self._scoring(variance_weights, 0.0).fit(self.first.knots), math.inf
        while True:
            for _ in range(_ROUNDS):
                squares = variance_weights * self._residuals(fit) ** 2
                scale = max(capped_scale(squares), self.floor)
                scoring = self._scoring(variance_weights * outlier_weights(squares, scale), scale)
                fit = scoring.fit(fit.knots)
            if price <= _JUDGING_PENALTY * scale:
                return fit
            penalty = np.clip(price / 2 / scale, _SEARCH_PENALTY, _HIGHEST_RESISTANT_PENALTY)
            price = float(penalty * scale)
            fit = scoring.backfit(fit, price)

    def _settled(self, fit: JointFit) -> Explanation:
        """Estimate the noise and the knots in turn."""
        noise = self._noise_about(fit)
        for _ in range(_ROUNDS):
            scoring, price = (
                self._scoring(noise.weights, noise.scale),
                _SEARCH_PENALTY * noise.scale,
            )
            fit = scoring.fit(fit.knots)
            if not noise.is_plain:
                fit = scoring.backfit(fit, price)
            smoothed = scoring.smoothed(fit, price)
            noise = self._noise_about(smoothed)
            if noise.is_plain:
                break
        return Explanation(smoothed, noise)

    def _noise_about(self, fit: JointFit) -> Noise:
        variables = [*(term.x for term in self.problem.terms), fit.mu]
        return fit_noise(self._residuals(fit), variables, self.floor, _DOUBT * self._searched(fit))

    def _scoring(self, weights: Floats | float, scale: float) -> LocalScoring:
        return LocalScoring(self.problem.reweighted(weights), self.y, None, self.surcharge * scale)

    def _residuals(self, fit: JointFit) -> Floats:
        """Weighted, and enlarged by what the fit has taken from them."""
        return (self.y - fit.mu) * np.sqrt(self.problem.weights * len(self.y) / self._df(fit))

    def _searched(self, fit: JointFit) -> int:
        pairs = zip(self.problem.terms, fit.knots, strict=True)
        return sum(count_searched(table) for term, table in pairs if term.is_free)

    def _df(self, fit: JointFit) -> int:
        """The residual degrees of freedom. Each position that was searched for takes one too."""
        return max(len(self.y) - self.problem.size(fit.knots) - self._searched(fit), 1)

    def _variance(self, fit: JointFit) -> float:
        return max(fit.deviance / self._df(fit), self.floor)

    def _cost(self, fit: JointFit) -> float:
        costs = (table_cost(table, self.surcharge / _JUDGING_PENALTY) for table in fit.knots)
        return _JUDGING_PENALTY * sum(costs)


def overdispersion(problem: Problem, y: Floats, fit: JointFit) -> float:
    """The variance of counts about `fit` over their family's; 1 unless it is clearly larger."""
    family, df = problem.family, len(y) - problem.size(fit.knots)
    if df <= 0 or (family.is_proportion and np.isin(y, (0, 1)).all()):
        return 1.0
    pearson = float(problem.weights @ ((y - fit.mu) ** 2 / family.variance(fit.mu)))
    is_clear = min(pearson, fit.deviance) > 1.3 * df and special.chdtrc(df, pearson) < 1e-3
    return pearson / df if is_clear else 1.0


def pilot_overdispersion(problem: Problem, y: Floats, start: Knots, surcharge: float) -> float:
    """That of a fit whose knots are priced by it. Each fit takes up more of the jumps and peaks."""
    fit, ratio = LocalScoring(problem, y).fit(start), math.inf
    while True:
        # One unexpected count can make Pearson's statistic huge, but not the deviance.
        by_deviance = 2 * fit.deviance / max(len(y) - problem.size(fit.knots), 1)
        before, ratio = ratio, max(min(overdispersion(problem, y, fit), by_deviance), 1.0)
        if ratio == 1 or ratio > 0.9 * before:
            return ratio
        scoring = LocalScoring(problem, y, None, surcharge * ratio)
        fit = scoring.backfit(fit, _JUDGING_PENALTY * ratio)
