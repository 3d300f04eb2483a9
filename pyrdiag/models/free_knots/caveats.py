"""What a user must be told about a free-knot fit."""

from collections.abc import Iterator

import numpy as np

from pyrdiag.errors import listing
from pyrdiag.formula import Model
from pyrdiag.models.free_knots.estimates import Estimates
from pyrdiag.models.free_knots.joint import JointFit, Problem
from pyrdiag.models.free_knots.noise import Noise
from pyrdiag.models.free_knots.overdispersion import overdispersion
from pyrdiag.models.free_knots.scoring import LocalScoring, rounding_variance
from pyrdiag.models.free_knots.spline import Spline
from pyrdiag.models.free_knots.tables import (
    count_knots,
)
from pyrdiag.models.free_knots.terms import Term
from pyrdiag.models.free_knots.variance import CUTOFF
from pyrdiag.numerics.types import Floats

_WIDE_GAP = 25.0
# A curve may pass its partial residuals by this share of their range without a note.
_OVERSHOOT = 0.2


def variance_variables(noise: Noise, model: Model, problem: Problem) -> tuple[str, ...]:
    names = [*(term.name for term in problem.terms), "the mean", *model.spec.columns]
    return tuple(names[trend.variable] for trend in noise.trends)


def allowances(noise: Noise, model: Model, problem: Problem) -> list[str]:
    """What was done about the noise. These notes are no warnings."""
    notes, labels = [], model.series(np.zeros(model.n)).index[problem.rows]
    if noise.trends:
        spread = (noise.variance_weights.max() / noise.variance_weights.min()) ** 0.5
        notes.append(
            "Unequal variance was allowed for by weights: the standard deviation changes "
            f"{spread:.3g}-fold with {' and '.join(variance_variables(noise, model, problem))}."
        )
    if noise.has_ties:
        notes.append(
            "Outliers or unequal variance were allowed for in the search for knots. The fit at "
            "those knots is unweighted, since many responses are tied. Consider another family."
        )
    elif noise.weights_the_search_apart:
        notes.append(
            f"The errors are skewed. {np.sum(noise.search_weights < 1)} outlier(s) had less weight "
            "in the search for knots. The fit aims at the mean, which includes the long tail."
        )
    if count := np.sum(noise.outlier_weights < 1):
        worst = labels[np.argsort(noise.outlier_weights, kind="stable")[:count]]
        far = "far" if noise.weights_the_search_apart else f"more than {CUTOFF} standard deviations"
        notes.append(
            f"Outliers were allowed for: {count} row(s) lie {far} from the curve, and have less "
            f"weight. The curve follows the other rows, not the mean of all. The furthest first: "
            f"{listing(worst, 5)}."
        )
    return notes


def caveats(
    scoring: LocalScoring, found: JointFit, estimates: Estimates, priced_for: float
) -> Iterator[str]:
    """`priced_for` is the overdispersion that the search allowed for."""
    problem, family = scoring.problem, scoring.problem.family
    if estimates.is_penalised:
        edge = "0 or 1" if family.is_proportion else "0"
        yield (
            f"Separation: maximum likelihood takes some means to {edge}, so a weak penalty on the "
            "linear predictor keeps the fit finite. Where the means are that extreme, sizes and "
            "standard errors mean little."
        )
    if estimates.rank < problem.size(found.knots):
        yield (
            f"{problem.size(found.knots) - estimates.rank} spline coefficient(s) are aliased with "
            "other terms or have no data under them, so the terms cannot be told apart or read "
            "between the observations. Enter each variable once, or use fewer knots."
        )
    if family.is_linear:
        spread = np.average((scoring.y - scoring.y.mean()) ** 2, weights=problem.weights)
        floor = max(rounding_variance(scoring.y, problem.weights), 1e-20 * spread)
        if estimates.dispersion <= floor:
            yield "The fit is exact up to rounding, so its standard errors and AMSC are noise."
        elif problem.has_free_terms:
            for spline, effect in zip(estimates.splines, found.effects, strict=True):
                yield from _overshoot(spline, effect - effect.mean() + scoring.y - found.mu)
    elif problem.has_free_terms and (ratio := _overdispersion(scoring, found, priced_for)) > 1:
        advice = "Some knots may only follow noise: set a penalty that many times larger."
        yield (
            f"The counts vary {ratio:.3g} times as much as the {family.name} family allows, so the "
            "standard errors are too small. "
            + ("The search allowed for that." if priced_for > 1 else advice)
        )
    for place, (term, table) in enumerate(zip(problem.terms, found.knots, strict=True)):
        count, most = count_knots(table), scoring.most_knots(found.knots, place)
        is_users_limit = most == term.max_knots and term.is_limit_given
        if term.is_free and count >= max(most - 1, 8) and not is_users_limit:
            remedy = "max_knots in s()" if most == term.max_knots else "penalty"
            yield f"{term.label} has {count} knots, and the limit is {most}. Raise {remedy}."
        if (gap := _unsupported_gap(term)) is not None:
            yield (
                f"{term.name} has no values from {gap[0]:.4g} to {gap[1]:.4g}, a gap too wide for "
                f"a cubic to span. Do not read {term.label} there; a transformation may close it."
            )


def _overdispersion(scoring: LocalScoring, found: JointFit, priced_for: float) -> float:
    return priced_for if priced_for > 1 else overdispersion(scoring.problem, scoring.y, found)


def _overshoot(spline: Spline, partial_residuals: Floats) -> Iterator[str]:
    """Between observations, a cubic piece can swing beyond all the data."""
    grid, low, high = spline.grid(), partial_residuals.min(), partial_residuals.max()
    curve = spline.effect(grid)
    excess = np.maximum(curve - high, low - curve)
    if spline.term.is_free and excess.max() > _OVERSHOOT * (high - low):
        yield (
            f"Near {spline.term.name} = {grid[excess.argmax()]:.4g}, {spline.term.label} "
            f"overshoots the data by {excess.max() / (high - low):.0%} of their range. Do not "
            "trust predictions there; a larger penalty may remove it."
        )


def _unsupported_gap(term: Term) -> Floats | None:
    """The widest gap in x, if one cubic through all the sites is unstable in its middle."""
    sites = term.sites - np.median(term.sites)
    place = int(np.diff(sites).argmax())
    powers = np.vander(np.append(sites, sites[place : place + 2].mean()), 4)
    reach = np.linalg.solve(np.linalg.qr(powers[:-1]).R.T, powers[-1])
    return term.sites[place : place + 2] * term.unit if reach @ reach > _WIDE_GAP else None
