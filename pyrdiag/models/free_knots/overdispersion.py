"""How much more counts vary than their family allows."""

import math

import numpy as np
from scipy import special

from pyrdiag.models.free_knots.joint import JointFit, Knots, Problem
from pyrdiag.models.free_knots.scoring import LocalScoring
from pyrdiag.models.free_knots.variance import capped_scale
from pyrdiag.numerics.types import Floats

_PILOT_PENALTY = 8.0


def overdispersion(problem: Problem, y: Floats, fit: JointFit) -> float:
    """The variance of counts about `fit` over their family's; 1 unless it is clearly larger."""
    family, df = problem.family, len(y) - problem.size(fit.knots)
    if df <= 0 or (family.is_proportion and np.isin(y, (0, 1)).all()):
        return 1.0
    residuals = (y - fit.mu) * np.sqrt(problem.weights / family.variance(fit.mu))
    # What the curve fails to fit is much the same in neighbouring rows, and cancels between them.
    between_neighbours = (
        capped_scale(np.diff(term.along_x(residuals)) ** 2 / 2) for term in problem.terms
    )
    ratio = min(float(residuals @ residuals / df), *between_neighbours)
    is_clear = min(ratio, fit.deviance / df) > 1.3 and special.chdtrc(df, ratio * df) < 1e-3
    return ratio if is_clear else 1.0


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
        fit = scoring.backfit(fit, _PILOT_PENALTY * ratio)
