"""Two corrections that let the likelihood-ratio test of phi = 1 keep its size."""

import math

import numpy as np

from pyrdiag.models.pwss.fixed_point import LEAST_RESIDUAL_SHARE, MixedModel, leverages, rebuild_fit
from pyrdiag.models.pwss.optimiser import LocalMaximum, newton_ascent
from pyrdiag.models.pwss.search import Search
from pyrdiag.numerics.types import Floats

# The 90% point of the normal; the factor's standard error under normal errors is sqrt(6 / n).
_TAIL_GATE = 1.28


def discounted_ratio(problem: MixedModel, search: Search) -> float:
    """The likelihood ratio of phi = 1, less what choosing the smoothing again gains by chance.

    Away from phi = 1 the smoothing parameters also shape the variance, so where the mean is weak
    they fit noise in it, and the plain ratio rejects twice as often as it should. With them fixed
    at the additive fit's the ratio is chi-squared. A gain beyond 2 for each, and 2 more, is kept.
    """
    best = best_at_additive_smoothing(problem, search)
    at_fixed_smoothing = 2 * (best.log_lik - search.additive.log_lik)
    return min(max(0.0, at_fixed_smoothing, search.ratio - 2 * (search.n_free + 1)), search.ratio)


def best_at_additive_smoothing(problem: MixedModel, search: Search) -> LocalMaximum:
    best, additive = search.maxima[0], search.additive
    if search.n_free == 0 or best is additive:
        return best
    bounds = search.bounds.at_smoothing(additive.theta)
    maxima: list[LocalMaximum] = []
    for start in (additive, best):
        maxima += filter(
            None, [newton_ascent(problem, bounds, start.theta, start.coef, known=maxima)]
        )
    return max([additive, *maxima], key=lambda maximum: maximum.log_lik)


def tail_factor(problem: MixedModel, maximum: LocalMaximum) -> float:
    """The bootstrap variance of phi's score over its variance under normal errors.

    Both bootstraps have a closed form: of the residuals, and of whole rows, which also sees heavy
    tails at one end of the means. The larger counts, once it is beyond what normal errors give.
    """
    mu, excess = _score_variances(problem, maximum)
    if len(mu) == 0:
        return 1.0
    log_mu = np.log(mu) if mu.min() > 0 else mu
    distances = (log_mu - log_mu.mean()) ** 2
    by_rows = distances @ excess / distances.sum() if distances.any() else 0.0
    return _beyond_chance(max(excess.mean(), by_rows), len(mu))


def null_tail_factor(problem: MixedModel, search: Search) -> float:
    """`tail_factor` at the maximum, or that of the residuals at phi = 1 if it is larger.

    A false rejection comes from a few large errors at one end of the means. The estimated phi
    gives those rows a large variance, so the tails look lightest just when the ratio is largest.
    At phi = 1 they stay in view, as in the studentised Breusch-Pagan test. Whole rows are not
    resampled there, because a true trend in the variance would then count as tails.
    """
    excess = _score_variances(problem, search.additive)[1]
    at_one = _beyond_chance(excess.mean(), len(excess)) if len(excess) else 1.0
    return max(at_one, tail_factor(problem, search.maxima[0]))


def _score_variances(problem: MixedModel, maximum: LocalMaximum) -> tuple[Floats, Floats]:
    """The means, and each row's squared score for its log variance, scaled to 1 for normal errors.

    Rows of leverage 1 have no residual and are left out. If under three remain, both are empty.
    """
    fit = rebuild_fit(problem, maximum.theta, maximum.penalised)
    residual_share = 1 - leverages(problem, fit)
    rows = residual_share > LEAST_RESIDUAL_SHARE
    if rows.sum() < 3:
        return np.empty(0), np.empty(0)
    mu = fit.mu[rows]
    squares = fit.weights[rows] * (problem.y[rows] - mu) ** 2 / residual_share[rows]
    return mu, (squares / squares.mean() - 1) ** 2 / 2


def _beyond_chance(factor: float, n: int) -> float:
    return float(factor) if factor > 1 + _TAIL_GATE * math.sqrt(6 / n) else 1.0
