"""Pilot fits, which measure gaussian noise so that knots can be priced."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyrdiag.models.free_knots.joint import JointFit, Knots, Problem
from pyrdiag.models.free_knots.noise import Noise, fit_noise, keeping_the_mean, outlier_weights
from pyrdiag.models.free_knots.scoring import LocalScoring, rounding_variance
from pyrdiag.models.free_knots.tables import count_searched, table_cost
from pyrdiag.models.free_knots.variance import capped_scale, variables_of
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
# Before any fit, a response is distrusted if it lies so many standard deviations from the median.
_GROSS_IN_Y = 10.0
# Among many tied responses, all other rows would pass for outliers. So there the residuals are
# blurred, by this share of their variance.
_MOST_TIES = 0.15
_BLUR = 0.25
# Rows this far apart in x are compared for ties, so that duplicated rows do not count.
_LAG = 3


class Explanation(NamedTuple):
    fit: JointFit
    noise: Noise


@dataclass(frozen=True, eq=False)
class Pilot:
    """`surcharge` is in units of the scale, which is at least `floor`.

    `blur` is a variance that is added to every squared residual.
    """

    problem: Problem
    y: Floats
    surcharge: float
    first: JointFit
    floor: float
    blur: float = 0.0

    @classmethod
    def of(cls, problem: Problem, y: Floats, start: Knots, surcharge: float) -> "Pilot":
        first = LocalScoring(problem, y).fit(start)
        variance = first.deviance / len(y)
        if surcharge:
            # One gross outlier must not set the floor.
            capped = capped_scale(_squares_about_the_median(problem, y))
            variance = min(variance, capped or variance)
        floor = max(1e-14 * variance, rounding_variance(y, problem.weights))
        return cls(problem, y, surcharge, first, floor)

    def plain_noise(self) -> Noise:
        """The residual variance of a fit that has already taken up the jumps and peaks."""
        return Noise.constant(self._variance(self._least_squares()), len(self.y))

    def noise(self) -> Noise:
        """The noise, with any outliers or unequal variance."""
        in_order = (term.along_x(self.y) for term in self.problem.terms)
        if max(np.mean(y[_LAG:] == y[:-_LAG]) for y in in_order) > _MOST_TIES:
            return self._noise_among_ties()
        best = self._best_explanation()
        return keeping_the_mean(best.noise, self._residuals(best.fit))

    def _noise_among_ties(self) -> Noise:
        """The fit is plain, and only the search gives less weight to rows that are noisier."""
        plain = self.plain_noise()
        blurred = replace(self, blur=_BLUR * plain.scale)._best_explanation().noise
        if blurred.is_plain:
            return plain
        weights = blurred.weights * (1 + _BLUR) * plain.scale / blurred.scale
        return replace(plain, search_weights=np.minimum(weights, 1.0), has_ties=True)

    def _best_explanation(self) -> Explanation:
        """The best of a least-squares pilot and of resistant ones.

        Least squares puts knots about an outlier, while a resistant fit can miss a narrow peak.
        """
        plain = self._settled(self._least_squares())
        if plain.noise.is_plain and self._searched(plain.fit) > _MANY_KNOTS:
            return plain
        # A trend in the variance may be the trace of an outlier that least squares has followed.
        starts = [np.ones(len(self.y))] + [plain.noise.variance_weights] * bool(plain.noise.trends)
        found = [plain, *(self._settled(self._resistant(weights)) for weights in starts)]
        return min(found, key=lambda each: each.noise.cost + self._cost(each.fit))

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
        squares = _squares_about_the_median(self.problem, self.y) + self.blur
        weights = outlier_weights(squares, max(capped_scale(squares), self.floor), _GROSS_IN_Y)
        fit, price = self._scoring(variance_weights * weights, 0.0).fit(self.first.knots), math.inf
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
            scoring = self._scoring(noise.weights, noise.scale)
            price = _SEARCH_PENALTY * noise.scale
            fit = scoring.fit(fit.knots)
            if not noise.is_plain:
                fit = scoring.backfit(fit, price)
            smoothed = scoring.smoothed(fit, price)
            noise = self._noise_about(smoothed)
            if noise.is_plain:
                break
        return Explanation(smoothed, noise)

    def _noise_about(self, fit: JointFit) -> Noise:
        x = [term.x for term in self.problem.terms]
        variables = variables_of(x, fit.mu, self.problem.parametric)
        return fit_noise(self._residuals(fit), variables, self.floor, _DOUBT * self._searched(fit))

    def _scoring(self, weights: Floats | float, scale: float) -> LocalScoring:
        return LocalScoring(self.problem.reweighted(weights), self.y, None, self.surcharge * scale)

    def _residuals(self, fit: JointFit) -> Floats:
        """Weighted, and enlarged by what the fit has taken from them."""
        residuals = (self.y - fit.mu) * np.sqrt(self.problem.weights * len(self.y) / self._df(fit))
        return np.copysign(np.sqrt(residuals**2 + self.blur), residuals)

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


def _squares_about_the_median(problem: Problem, y: Floats) -> Floats:
    shifted = y - problem.offset
    return problem.weights * (shifted - np.median(shifted)) ** 2
