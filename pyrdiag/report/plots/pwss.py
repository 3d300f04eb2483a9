"""A power-weighted fit: the profile of phi, residuals before and after, and the smooths."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from pyrdiag.errors import InputError, check_choice
from pyrdiag.models.pwss import PwssFit
from pyrdiag.models.pwss.design import Smooth
from pyrdiag.report.canvas import ACCENT, CURVE, GUIDE, POINTS, draw, panels, scatter, thin

_PARTS = ("profile", "residuals", "smooths")
_FLAGGED_BEYOND = 3.0
_MOST_FLAGGED = 200


@draw.register
def _pwss(fit: PwssFit, *, which: str | Sequence[str] | None = None) -> Figure:
    """`which` picks among "profile", "residuals" and "smooths"; by default all that apply."""
    if which is None:
        which = _PARTS[fit.call["phi"] is not None :]
    listed = which if isinstance(which, list | tuple) else [which]
    parts = [check_choice("which", part, _PARTS) for part in listed]
    painters: list[Callable[[Axes], None]] = []
    if "profile" in parts:
        painters.append(partial(profile_panel, fit=fit))
    if "residuals" in parts:
        compared = [fit] if fit.phi == 1 else [fit.additive, fit]
        reach = 1.08 * max(float(each.rstandard.abs().max()) for each in compared)
        painters += [partial(residual_panel, fit=each, reach=reach) for each in compared]
    if "smooths" in parts:
        painters += [partial(smooth_panel, fit=fit, smooth=each) for each in fit.design.smooths]
    if not painters:
        raise InputError(f'which={which!r} leaves nothing to draw for "{fit.formula}".')
    if len(painters) == 4 and len(set(parts)) == 3 and fit.phi != 1:
        # In two columns, this keeps the residuals side by side.
        painters.insert(1, painters.pop())
    figure, axes = panels(len(painters), 2 if len(painters) == 4 else 3)
    for painter, panel in zip(painters, axes, strict=True):
        painter(panel)
    return figure


def profile_panel(axes: Axes, fit: PwssFit) -> None:
    """The top of the profile, and phi = 1 unless that is too far below it."""
    profile, (low, high) = fit.profile, fit.phi_interval
    phi, heights = profile["phi"].to_numpy(), profile["log_lik"].to_numpy()
    top, best = np.nanmax(heights), 1 + fit.free_search.maxima[0].power / 2
    axes.plot(phi, heights, color=CURVE)
    axes.axhline(top - fit.tail_factor * special.chdtri(1, 0.05) / 2, color=GUIDE, ls=":", lw=1)
    for value in filter(np.isfinite, (low, best, high)):
        axes.axvline(value, color=ACCENT, ls="-" if value == best else "--", lw=0.9)
    shows_one = fit.likelihood_ratio < 70
    depth = max(5.5 * fit.tail_factor, 0.6 * fit.likelihood_ratio * shows_one)
    near = np.append(phi[heights > top - depth], 1.0 if shows_one else best)
    margin = 0.2 * np.ptp(near) or 1.0
    left, right = near.min() - margin, near.max() + margin
    missing = phi[np.isnan(heights) & (phi >= left) & (phi <= right)]
    if len(missing):
        floor = np.full(len(missing), top - 0.97 * depth)
        axes.plot(missing, floor, "x", color=ACCENT, ms=4, label="no solution")
    if shows_one:
        axes.plot(1, top - fit.likelihood_ratio / 2, "o", color=POINTS, ms=4, label="phi = 1")
    if len(missing) or shows_one:
        axes.legend(loc="upper left", fontsize=8, handletextpad=0.1, frameon=True)
    axes.set(xlim=(left, right), ylim=(top - depth, top + 0.06 * depth), xlabel="phi")
    axes.set(title=f"phi = {best:.3g} ({low:.3g} to {high:.3g})", ylabel="Profile log-likelihood")
    axes.locator_params(axis="x", nbins=6)
    axes.ticklabel_format(axis="y", useOffset=False)


def residual_panel(axes: Axes, fit: PwssFit, reach: float | None = None) -> None:
    """Against the fitted mean: against the response, as in the paper, they always trend."""
    residuals = fit.rstandard.to_numpy()
    largest = np.argsort(-np.abs(residuals))[:_MOST_FLAGGED]
    scatter(axes, fit.fitted, residuals, largest[np.abs(residuals[largest]) > _FLAGGED_BEYOND])
    axes.axhline(0, color=GUIDE, lw=1)
    title = "Constant variance (phi = 1)" if fit.phi == 1 else f"Weighted (phi = {fit.phi:.3g})"
    axes.set(title=title, xlabel="Fitted values", ylabel="Standardised residuals")
    if reach is not None and np.isfinite(reach):
        axes.set_ylim(-reach, reach)


def smooth_panel(axes: Axes, fit: PwssFit, smooth: Smooth) -> None:
    band, label = fit.band(smooth.label), smooth.label
    axes.fill_between(band["x"], band["lwr"], band["upr"], color=CURVE, alpha=0.18, lw=0)
    axes.plot(band["x"], band["fit"], color=CURVE, label=f"EDF {fit.edf[label]:.2f}")
    if fit.phi != 1:
        plain, edf = fit.additive.band(label), fit.additive.edf[label]
        axes.plot(plain["x"], plain["fit"], "--", color=POINTS, label=f"phi = 1: EDF {edf:.2f}")
    x = smooth.x(fit.model.values)[fit.design.rows]
    x = x[thin(x, x)]
    rug = axes.get_xaxis_transform()
    axes.plot(x, np.full(len(x), 0.015), "|", color=POINTS, alpha=0.5, transform=rug)
    axes.legend(fontsize=8)
    axes.set(title=label, xlabel=label[2:-1], ylabel=f"Effect on {fit.model.response_name}")
