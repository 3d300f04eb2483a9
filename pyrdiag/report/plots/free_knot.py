"""The terms of a free-knot fit, with jumps as breaks in their intervals, and its AMSC path."""

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyrdiag.errors import InputError, check_choice, check_flag
from pyrdiag.models.free_knots import FreeKnotFit
from pyrdiag.models.free_knots.spline import Spline
from pyrdiag.numerics.types import Floats
from pyrdiag.report.canvas import ACCENT, CURVE, GUIDE, POINTS, draw, panels, scatter

_CURVE_POINTS = 400
_MOST_RINGS = 200


@draw.register
def _free_knot(fit: FreeKnotFit, *, which: str = "all", residuals: bool = True) -> Figure:
    """`which` is "all", "terms" or "amsc"; `residuals` adds the partial residuals."""
    check_choice("which", which, ("all", "terms", "amsc"))
    check_flag("residuals", residuals)
    if which == "amsc" and fit.amsc_path is None:
        raise InputError("This fit had one candidate, so no AMSC path. Refit without penalty.")
    splines = () if which == "amsc" else fit.splines
    path = None if which == "terms" else fit.amsc_path
    figure, axes = panels(len(splines) + (path is not None))
    for own, spline in zip(axes, splines, strict=False):
        _draw_term(own, fit, spline, residuals)
    if path is not None:
        _draw_path(axes[-1], path, fit.chosen)
    return figure


def _stretches(spline: Spline) -> list[Floats]:
    """A grid for each stretch between jumps; it has every knot, so that no peak is cut off."""
    positions, repeats = spline.table["position"] * spline.term.unit, spline.table["multiplicity"]
    grid = np.union1d(np.linspace(positions[0], positions[-1], _CURVE_POINTS), spline.grid())
    return [
        np.append(grid[(grid >= low) & (grid < high)], np.nextafter(high, low))
        for low, high in pairwise(positions[repeats == 4])
    ]


def _draw_term(axes: Axes, fit: FreeKnotFit, spline: Spline, residuals: bool) -> None:
    term, shown = spline.term, []
    for grid in _stretches(spline):
        curve = spline.effect(grid)
        margin = 2 * np.sqrt(fit.dispersion) * np.linalg.norm(spline.design(grid), axis=1)
        axes.fill_between(grid, curve - margin, curve + margin, color=CURVE, alpha=0.18, lw=0)
        axes.plot(grid, curve, color=CURVE, lw=1.6, zorder=3)
        shown += [curve - np.median(margin), curve + np.median(margin)]
    if residuals:
        rows = fit.candidates.problem.rows
        x = term.values(fit.model.values)[rows]
        # Working residuals of rare events are huge, so they do not set the range of the axis.
        partial = spline.effect(x) + fit.resid("working").to_numpy()[rows]
        shown.append(partial if fit.family.is_linear else np.quantile(partial, [0.05, 0.95]))
        scatter(axes, x, partial, alpha=0.35)
        ringed = np.argsort(fit.noise.outlier_weights)[: min(fit.is_outlier.sum(), _MOST_RINGS)]
        axes.scatter(x[ringed], partial[ringed], facecolors="none", edgecolors=ACCENT, lw=0.7)
    low, high = np.concatenate(shown).min(), np.concatenate(shown).max()
    margin = 0.08 * (high - low) or 1
    axes.set_ylim(low - 1.5 * margin, high + margin)
    table = fit.knot_table[fit.knot_table["term"] == term.label]
    counts = table["kind"].value_counts()
    colours = np.where(table["multiplicity"] >= 3, ACCENT, POINTS)
    along_x = axes.get_xaxis_transform()
    heights = 0.018 * table["multiplicity"]
    axes.vlines(table["position"], 0, heights, colors=list(colours), lw=1, transform=along_x)
    for jump in table[table["kind"] == "jump"].itertuples():
        axes.axvline(jump.position, color=ACCENT, lw=0.7, ls=":")
        if np.isfinite(jump.position_low):
            axes.axvspan(jump.position_low, jump.position_high, color=ACCENT, alpha=0.1, lw=0)
    parts = {"knot": len(table)}
    parts |= {kind: counts[kind] for kind in ("jump", "kink") if kind in counts}
    if residuals and len(ringed):
        parts["ringed outlier"] = len(ringed)
    title = ", ".join(f"{count} {name}{'s' * int(count != 1)}" for name, count in parts.items())
    axes.set(xlabel=term.name, ylabel=f"{term.label} ± 2 SE, given the knots", title=title)


def _draw_path(axes: Axes, path: pd.DataFrame, chosen: int) -> None:
    """AMSC along the first thing that varies, with a line for each setting of the others."""
    settings = [name for name in path.columns[:-5] if path[name].nunique() > 1]
    along, others = settings[0], settings[1:]
    for _, line in path.groupby(others) if others else [((), path)]:
        colour = CURVE if chosen in line.index else GUIDE
        axes.errorbar(line[along], line["amsc"], line["gdf_se"], color=colour, marker="o", ms=3)
    best = path.iloc[chosen]
    axes.plot(best[along], best["amsc"], "o", color=ACCENT, zorder=3)
    if along != "penalty":
        axes.locator_params(axis="x", integer=True)
    title = "Least AMSC at " + ", ".join(f"{name} {best[name]:g}" for name in settings)
    axes.set(xlabel=along, ylabel="AMSC ± Monte Carlo error", title=title)
