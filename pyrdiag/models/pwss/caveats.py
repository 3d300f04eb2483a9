"""What a user must be told about a power-weighted fit."""

from pyrdiag.models.pwss.design import Design
from pyrdiag.models.pwss.fixed_point import FixedPoint
from pyrdiag.models.pwss.optimiser import LocalMaximum
from pyrdiag.models.pwss.search import Search

_RIVAL_DROP = 1.92
_DECISIVE_RATIO = 10.0
_WIDE_SPAN = 1e3


def caveats(design: Design, search: Search, fit: FixedPoint, phi_is_free: bool) -> list[str]:
    best, bounds, notes = search.maxima[0], search.bounds, []
    if search.is_flat:
        notes.append(
            "All rows that are not fitted exactly have the same mean, so the data say nothing "
            "about phi. The fit is that at phi = 1."
        )
    elif phi_is_free and best.power in (bounds.low[0], bounds.high[0]):
        notes.append(
            f"The likelihood is highest at phi = {fit.phi:.4g}, the edge of the range searched, so "
            "phi is poorly determined. Look at the profile; phi_range sets the range."
        )
    elif not best.converged or (phi_is_free and fit.mu.min() <= 0):
        notes.append(
            f"The maximum, at phi = {fit.phi:.4g}, lies at the edge of the feasible range: beyond "
            "it no fit with positive means was found. The estimate and its test are rough; a more "
            "flexible mean may help."
        )
    if rivals := [other for other in search.maxima[1:] if phi_is_free and _is_rival(other, search)]:
        notes.append(
            f"The likelihood has another maximum, at phi = {1 + rivals[0].power / 2:.4g}, which is "
            f"only {best.log_lik - rivals[0].log_lik:.2g} lower."
        )
    if phi_is_free and search.ratio < _DECISIVE_RATIO:
        means = design.problem.offset + design.problem.x @ search.additive.coef
        if count := int((means <= 0).sum()):
            notes.append(
                f"At phi = 1, {count} fitted mean(s) are not positive. No other phi allows that, "
                "which favours phi = 1 in the test. The mean may need an s() term or a log."
            )
    if phi_is_free and design.smooths and fit.phi < 0 and fit.mu.max() > _WIDE_SPAN * fit.mu.min():
        notes.append(
            f"The fitted means span a factor of {fit.mu.max() / fit.mu.min():.2g}. One smoothing "
            "parameter may not suit both ends, which pulls phi down. Consider modelling the log."
        )
    if len(design.rows) - fit.penalised.edf.sum() < 1:
        notes.append(
            "The smooths nearly interpolate the data, so the variance is poorly determined. Use "
            "fewer knots, as in s(x, k = 5)."
        )
    return notes


def _is_rival(maximum: LocalMaximum, search: Search) -> bool:
    """Is it nearly as high as the best, at a clearly different phi, and do both beat phi = 1?"""
    best = search.maxima[0]
    distance = -best.derivatives.hessian[0, 0] * (maximum.power - best.power) ** 2 / 2
    is_high = search.additive.log_lik < best.log_lik - _RIVAL_DROP < maximum.log_lik
    return bool(maximum.converged and is_high and distance > _RIVAL_DROP)
