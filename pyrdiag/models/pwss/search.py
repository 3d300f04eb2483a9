"""The maxima of a design's likelihood: at phi = 1, and at the phi that is given or free."""

from dataclasses import dataclass

import numpy as np

from pyrdiag.errors import ConvergenceError, InputError
from pyrdiag.models.pwss.design import Design
from pyrdiag.models.pwss.fixed_point import LEAST_RESIDUAL_SHARE, MixedModel, leverages, rebuild_fit
from pyrdiag.models.pwss.multistart import find_maxima
from pyrdiag.models.pwss.optimiser import Bounds, LocalMaximum


@dataclass(frozen=True, eq=False)
class Search:
    """The maxima found, highest first, and the best fit at phi = 1. `bounds` leaves phi free.

    `is_flat` says that every phi has the same likelihood.
    """

    bounds: Bounds
    maxima: tuple[LocalMaximum, ...]
    additive: LocalMaximum
    is_flat: bool = False

    @property
    def n_free(self) -> int:
        """The number of smoothing parameters that were chosen."""
        return int(np.count_nonzero(self.bounds.low[1:] < self.bounds.high[1:]))

    @property
    def ratio(self) -> float:
        """Twice the log-likelihood that is gained over phi = 1."""
        return max(2 * (self.maxima[0].log_lik - self.additive.log_lik), 0.0)


def maximise(design: Design, bounds: Bounds, phi: float | None) -> Search:
    problem = design.problem
    maxima = find_maxima(problem, bounds.at_power(0.0))
    if not maxima:
        raise _no_solution(1.0)
    additive = maxima[0]
    if phi is None:
        if problem.x.shape[1] == 1 and np.ptp(problem.x) == 0 and design.model.offset is None:
            raise InputError(
                f'In "{design.model.formula}" the mean is constant, so the variance cannot follow '
                "it and phi has no estimate. Add a predictor."
            )
        maxima = find_maxima(problem, bounds, additive)
        gains_nothing = bool(maxima) and maxima[0].log_lik < additive.log_lik + 1e-6
        if gains_nothing and _has_one_mean(problem, additive):
            return Search(bounds, (additive,), additive, is_flat=True)
        if maxima and maxima[0].log_lik < additive.log_lik:
            maxima.insert(0, additive)
    elif phi != 1:
        maxima = find_maxima(problem, bounds.at_power(2 * phi - 2), additive)
    if not maxima:
        raise _no_solution(phi)
    return Search(bounds, tuple(maxima), additive)


def _has_one_mean(problem: MixedModel, maximum: LocalMaximum) -> bool:
    """Do all rows that have a residual share one mean? Then phi cannot change the likelihood."""
    fit = rebuild_fit(problem, maximum.theta, maximum.penalised)
    means = fit.mu[1 - leverages(problem, fit) > LEAST_RESIDUAL_SHARE]
    return len(means) > 0 and bool(np.ptp(means) <= 1e-8 * np.ptp(problem.y))


def _no_solution(phi: float | None) -> ConvergenceError:
    if phi == 1:
        return ConvergenceError(
            "The additive model could not be solved. Use a larger lam, or fewer knots."
        )
    if phi is None:
        return ConvergenceError(
            "Apart from phi = 1, no fit was found whose means are all positive. Give the model an "
            "intercept; if the response spans many powers of ten, model its log."
        )
    return ConvergenceError(
        f"At phi={phi:g} no fit was found whose means are all positive. Leave phi out or move it "
        "towards 0, and let the model have an intercept and s() terms where the mean is curved."
    )
