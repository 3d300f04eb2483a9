"""A 95% interval for the place of each jump that the search found.

The jump is taken out of the model, and a step is tried in each gap between the neighbouring jumps.
The interval spans the gaps where a step gains nearly as much as at the place that was found.
"""

import math

import numpy as np

from pyrdiag.core.irls import fisher_weights
from pyrdiag.models.free_knots.joint import Design, Knots, damped_solve
from pyrdiag.models.free_knots.scoring import LocalScoring, with_table
from pyrdiag.models.free_knots.tables import KnotTable
from pyrdiag.numerics.types import Floats

# Twice the log-likelihood ratio of a change point has the distribution (1 - exp(-c/2))^2.
CRITICAL_GAIN = -2 * math.log(1 - math.sqrt(0.95))
# A step is aliased if the other columns leave less than this share of it.
_ALIASED = 1e-9


def jump_intervals(scoring: LocalScoring, knots: Knots, place: int, dispersion: float) -> Floats:
    """The limits for each inner knot of a term, in the user's units; NaN if it is no found jump."""
    term, table = scoring.problem.terms[place], knots[place]
    limits = np.full((len(table), 2), np.nan)
    breaks = np.flatnonzero(table["multiplicity"] == 4) if term.is_free else np.empty(0, int)
    for before, jump, after in zip(breaks, breaks[1:], breaks[2:], strict=False):
        gains = _step_gains(scoring, with_table(knots, place, _without_jump(table, jump)), place)
        found = gains[table["site"][jump]]
        sites = np.arange(table["site"][before] + 1, table["site"][after])
        # A step in the other direction is no other place for this jump.
        alike = np.maximum(np.sign(found) * gains[sites], 0.0)
        near = sites[alike >= abs(found) - CRITICAL_GAIN * dispersion]
        limits[jump] = term.sites[[near[0] - 1, near[-1]]] * term.unit
    return limits[1:-1]


def _without_jump(table: KnotTable, jump: int) -> KnotTable:
    """A step goes, and a fourfold knot becomes a kink."""
    if table["is_step"][jump]:
        return np.delete(table, jump)
    table = table.copy()
    table["multiplicity"][jump] = 3
    return table


def _step_gains(scoring: LocalScoring, knots: Knots, place: int) -> Floats:
    """The score statistic of a step before each site, times the dispersion and its sign."""
    problem, family, fit = scoring.problem, scoring.problem.family, scoring.fit(knots)
    fit, term = scoring.maximum_likelihood(fit), problem.terms[place]
    weights = fisher_weights(family, fit.eta, fit.mu, problem.weights)
    residuals = (scoring.y - fit.mu) / family.link.slope(fit.eta)
    if fit.is_penalised:
        scores = weights * residuals + problem.ridge * (problem.centre(scoring.y) - fit.eta)
        weights = weights + problem.ridge
        residuals = scores / weights

    def sums_from_each_site(values: Floats) -> Floats:
        return np.bincount(term.site_of, weights * values)[::-1].cumsum()[::-1]

    design = Design(problem, knots, precise=True)
    root = damped_solve(design.products(residuals, weights), 0.0).inverse_factor
    score, total = sums_from_each_site(residuals), sums_from_each_site(np.ones(len(weights)))
    information, coef = total.copy(), np.zeros(design.starts[-1])
    for column in root.T:
        coef[design.active] = column
        basis = design.linear(coef)
        overlap = sums_from_each_site(basis)
        information -= overlap**2
        score -= overlap * (weights * basis @ residuals)
    is_free = information > _ALIASED * total
    return np.divide(score * np.abs(score), information, np.zeros(len(score)), where=is_free)
