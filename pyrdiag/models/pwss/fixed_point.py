"""The power-weighted fit at given parameters, and its marginal likelihood, as in Sakamoto's paper.

The parameters are one vector, theta. theta[0] = 2 phi - 2 is the power of the mean in the weights.
theta[j] = log(1 + size_j / lambda_j) is smooth j's flexibility: it moves as log lambda does for a
rough curve, yet reaches the straight line at zero, where the likelihood still has a slope.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from pyrdiag.core.irls import irls
from pyrdiag.errors import ConvergenceError
from pyrdiag.families.links import LINKS
from pyrdiag.families.quasi import Quasi
from pyrdiag.families.variances import PowerVariance
from pyrdiag.numerics.linalg.penalised import PenalisedFit, Reduced, reduce_rows, solve_penalised
from pyrdiag.numerics.types import EPSILON, Floats

# A row whose leverage is closer to 1 than this is fitted exactly.
LEAST_RESIDUAL_SHARE = 1e-6
_LARGEST_LOG_WEIGHT = 200.0
_LOG_WEIGHT_RANGE_FOR_QR = 12.0
_SMALLEST_MEAN = 1e-7


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The mean is offset + x @ coef; y has geometric mean 1 and the positive `prior` mean 1.

    The first `n_free` columns have no penalty. Row j of `penalties` is 1 on the others of smooth j,
    and sizes[j] is their largest squared length. `constant` is added to the log-likelihood.
    """

    x: Floats
    y: Floats
    offset: Floats
    prior: Floats
    penalties: Floats
    sizes: Floats
    n_free: int
    constant: float

    @property
    def df(self) -> int:
        return len(self.y) - self.n_free

    @cached_property
    def sd_log_y(self) -> float:
        """The standard deviation of log y, which is the natural unit of 1 / phi."""
        return max(float(np.log(self.y).std()), EPSILON)

    @cached_property
    def rounding(self) -> float:
        """The error in any mean, since the smallest is a sum of terms as big as the largest."""
        return EPSILON * float(self.y.max())

    @cached_property
    def additive(self) -> Reduced:
        return reduce_rows(self.x, self.y - self.offset, self.prior, qr=True)

    @cached_property
    def constant_coef(self) -> Floats:
        """Coefficients that raise every mean by 1, as nearly as the free columns can."""
        free = slice(self.n_free)
        constant_coef = np.zeros(self.x.shape[1])
        constant_coef[free] = np.linalg.solve(
            self.additive.gram[free, free], self.prior @ self.x[:, free]
        )
        return constant_coef

    def lam(self, theta: Floats) -> Floats:
        return self.sizes / np.expm1(theta[1:])


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """A fixed point of the weights: `penalised` is the fit at them, and `rss` has its penalty."""

    theta: Floats
    penalised: PenalisedFit
    mu: Floats
    weights: Floats
    rss: float
    log_lik: float

    @property
    def phi(self) -> float:
        return 1 + float(self.theta[0]) / 2


def fit_at(problem: MixedModel, theta: Floats, *starts: Floats) -> FixedPoint | None:
    """The fit from the first of `starts` whose means are positive, or None if none is found.

    At phi = 1 the weights are fixed, and the means may have any sign.
    """
    try:
        with np.errstate(all="ignore"):
            if theta[0] == 0:
                return _additive_fit(problem, theta)
            for coef in chain(starts, _cold_starts(problem, theta)):
                if (mu := problem.offset + problem.x @ coef).min() > 0:
                    return _iterate(problem, theta, coef, mu)
    except (np.linalg.LinAlgError, ConvergenceError):
        pass
    return None


def rebuild_fit(problem: MixedModel, theta: Floats, penalised: PenalisedFit) -> FixedPoint:
    """A fit found earlier, from the part of it that does not grow with the rows."""
    mu = problem.offset + problem.x @ penalised.coef
    log_weights = theta[0] * np.log(mu) if theta[0] else np.zeros(len(mu))
    weights = problem.prior * np.exp(log_weights)
    return _with_likelihood(problem, theta, penalised, mu, weights, float(log_weights.sum()))


def leverages(problem: MixedModel, fit: FixedPoint) -> Floats:
    root = problem.x @ fit.penalised.inverse_factor
    return fit.weights * np.einsum("ij,ij->i", root, root)


def _additive_fit(problem: MixedModel, theta: Floats) -> FixedPoint:
    rows, lam = problem.additive, problem.lam(theta)
    if theta.max() < 15:
        rows = Reduced(rows.gram, rows.moment)
    penalised = solve_penalised(rows, problem.penalties, lam)
    mu = problem.offset + problem.x @ penalised.coef
    return _with_likelihood(problem, theta, penalised, mu, problem.prior, 0.0)


def _cold_starts(problem: MixedModel, theta: Floats) -> Iterator[Floats]:
    """The fit weighted by a power of y itself, as in the paper; then that fit, raised.

    The power is kept moderate, since y is a noisy stand-in for its mean.
    """
    power = np.clip(theta[0], -max(2.0, 0.5 / problem.sd_log_y), 0.0)
    weights = problem.prior * problem.y**power
    rows = reduce_rows(problem.x, problem.y - problem.offset, weights, qr=problem.sd_log_y > 1)
    coef = solve_penalised(rows, problem.penalties, problem.lam(theta)).coef
    yield coef
    mu, rise = problem.offset + problem.x @ coef, problem.x @ problem.constant_coef
    if rise.min() > 0:
        yield coef + ((problem.y.min() - mu) / rise).max() * problem.constant_coef


def _iterate(problem: MixedModel, theta: Floats, coef: Floats, mu: Floats) -> FixedPoint | None:
    """Newton's method on the penalised quasi-deviance, until one more update changes nothing."""
    power, lam = float(theta[0]), problem.lam(theta)
    for _ in range(4):
        if (minimum := _minimise_deviance(problem, power, lam, coef, mu)) is None:
            return None
        coef, mu = minimum
        log_weights = power * np.log(mu)
        lowest, highest = log_weights.min(), log_weights.max()
        if max(highest, -lowest) > _LARGEST_LOG_WEIGHT or (mu / problem.y).min() < _SMALLEST_MEAN:
            return None
        weights = problem.prior * np.exp(log_weights)
        is_stiff = highest - lowest > _LOG_WEIGHT_RANGE_FOR_QR or theta[1:].max(initial=0) > 15
        rows = reduce_rows(problem.x, problem.y - problem.offset, weights, qr=bool(is_stiff))
        penalised = solve_penalised(rows, problem.penalties, lam)
        change = problem.x @ (penalised.coef - coef)
        if (np.abs(change) < 1e-7 * mu / abs(power) + 100 * problem.rounding).all():
            if (mu + change).min() <= 0:
                return None
            return _with_likelihood(
                problem, theta, penalised, mu + change, weights, float(log_weights.sum())
            )
    return None


def _minimise_deviance(
    problem: MixedModel, power: float, lam: Floats, coef: Floats, mu: Floats
) -> tuple[Floats, Floats] | None:
    """It solves for the change in the coefficients, so rounding errors shrink with the change."""
    ridge = lam @ problem.penalties
    shrinkage = ridge * coef

    def step(z: Floats, weights: Floats) -> tuple[Floats, Floats]:
        rows = reduce_rows(problem.x, z, weights)
        solved = solve_penalised(
            Reduced(rows.gram, rows.moment - shrinkage), problem.penalties, lam
        )
        return solved.coef, problem.x @ solved.coef

    weights = problem.prior * mu**power
    if not (pearson := float(weights @ (problem.y - mu) ** 2)) > 0:
        return None
    rounding_error = 10 * problem.rounding * float(np.linalg.norm(weights * (problem.y - mu)))
    fit = irls(
        _RelativeQuasi(LINKS["identity"], PowerVariance(-power), power, mu, weights * mu),
        problem.y,
        step,
        weights=problem.prior,
        offset=mu,
        penalty=lambda change: float(change @ (2 * shrinkage + ridge * change)),
        start=(np.zeros(len(coef)), np.zeros(len(mu))),
        newton=True,
        epsilon=1e-8 / len(mu) + rounding_error / pearson,
        floor=pearson,
        max_iterations=50,
    )
    # Unconverged progress counts: past a fold the way to the next solution is long and flat.
    return None if fit.at_boundary else (coef + fit.coef, fit.mu)


@dataclass(frozen=True)
class _RelativeQuasi(Quasi):
    """The quasi-deviance less its value at the means `origin`.

    At a large power the deviance itself is nearly all a constant, which would hide its changes.
    `multipliers` are the prior weights times origin^(1 + power).
    """

    power: float
    origin: Floats
    multipliers: Floats

    def deviance(self, y: Floats, mu: Floats, weights: Floats) -> float:
        # Twice the weighted sum of the integrals of (t - y) t^power, from origin to mu.
        log_ratio = np.log1p((mu - self.origin) / self.origin)
        first, second = (
            np.expm1(power * log_ratio) / power if power else log_ratio
            for power in (1 + self.power, 2 + self.power)
        )
        return 2 * float(self.multipliers @ (self.origin * second - y * first))


def _with_likelihood(
    problem: MixedModel,
    theta: Floats,
    penalised: PenalisedFit,
    mu: Floats,
    weights: Floats,
    sum_log_weights: float,
) -> FixedPoint:
    rss = float(weights @ (problem.y - mu) ** 2) + penalised.penalty
    if not 0 < rss < math.inf:
        raise np.linalg.LinAlgError("The weighted sum of squares is beyond floating point.")
    # Twice the log-likelihood is log|S| - log|X'WX + S| + sum log w - df (log(2 pi rss / df) + 1).
    misfit = problem.df * (math.log(2 * math.pi * rss / problem.df) + 1)
    twice_log_lik = penalised.log_det_penalty - penalised.log_det + sum_log_weights - misfit
    return FixedPoint(theta, penalised, mu, weights, rss, problem.constant + twice_log_lik / 2)
