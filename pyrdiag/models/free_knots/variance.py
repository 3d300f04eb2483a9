"""A variance that changes with some variables, fitted to residuals that may hold outliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyrdiag.numerics.types import Floats

Variables = Sequence[Floats]
# No residual counts for more than this many standard deviations.
CUTOFF = 2.5
# What a trend must gain in -2 log-likelihood, so that a constant variance seldom gets one.
_COST_OF_A_VARIABLE = 5.0
_COST_OF_A_NODE = 4.0
_NODES = (2, 3, 5, 9)
_ROWS_PER_NODE = 10
# A stretch without noise would take all the weight, so this share of the scale is added to it.
_LEAST_VARIANCE = 1e-3
_MOST_ITERATIONS = 50
_MOST_PARAMETRIC = 20


@dataclass(frozen=True, eq=False)
class Trend:
    """A part of the log variance: straight between `nodes` of one variable, and level beyond."""

    variable: int
    nodes: Floats
    values: Floats

    def columns(self, variables: Variables) -> Floats:
        """For each node but the first, the function that is 1 there and 0 at the others."""
        x, units = variables[self.variable], np.eye(len(self.nodes))[1:]
        return np.column_stack([np.interp(x, self.nodes, unit) for unit in units])


def variables_of(of_splines: Variables, mean: Floats, parametric: Floats) -> Variables:
    """What the variance may follow, in the order by which trends count them."""
    return [*of_splines, mean, *parametric.T[:_MOST_PARAMETRIC]]


def log_variance(trends: Sequence[Trend], variables: Variables) -> Floats:
    parts = (np.interp(variables[each.variable], each.nodes, each.values) for each in trends)
    return sum(parts, np.zeros(len(variables[0])))


def cost_of_trends(trends: Sequence[Trend], doubt: float) -> float:
    nodes = sum(len(trend.nodes) - 1 for trend in trends)
    return (_COST_OF_A_VARIABLE + doubt) * len(trends) + _COST_OF_A_NODE * nodes


def capped_scale(squares: Floats) -> float:
    """The variance that is the mean of the squares, once each is capped at CUTOFF^2 times it."""
    ordered, n = np.sort(squares), len(squares)
    capped = np.arange(math.ceil(n / CUTOFF**2))
    return float(np.min(np.cumsum(ordered)[n - 1 - capped] / (n - capped * CUTOFF**2)))


def choose_trends(squares: Floats, variables: Variables, doubt: float) -> tuple[Trend, ...]:
    """Add a variable, or more nodes of one, while a score test finds that it pays its cost."""
    squares = squares + _LEAST_VARIANCE * capped_scale(squares)
    options = [each for place, x in enumerate(variables) for each in _level_trends(place, x)]
    trends: tuple[Trend, ...] = ()
    while True:
        scores = _scores(squares * np.exp(-log_variance(trends, variables)))
        sizes = {trend.variable: len(trend.nodes) for trend in trends}
        best, least = None, cost_of_trends(trends, doubt)
        for option in options:
            if len(option.nodes) > sizes.get(option.variable, 1):
                tried = (*(each for each in trends if each.variable != option.variable), option)
                design = _design(tried, variables)
                explained = float(np.linalg.lstsq(design, scores)[0] @ (scores @ design))
                cost = cost_of_trends(tried, doubt) - explained / max(float(scores.var()), 1.0)
                best, least = (tried, cost) if cost < least else (best, least)
        if best is None:
            return trends
        trends = _fit_trends(best, squares, variables)


def _level_trends(variable: int, x: Floats) -> list[Trend]:
    """Ever finer sets of nodes at quantiles of x. They stop short of its outliers."""
    finest = np.quantile(x, np.linspace(0.01, 0.99, _NODES[-1]))
    counts = [count for count in _NODES if count * _ROWS_PER_NODE <= len(x)]
    sets = [np.unique(finest[:: (_NODES[-1] - 1) // (count - 1)]) for count in counts]
    return [Trend(variable, nodes, np.zeros(len(nodes))) for nodes in sets if len(nodes) > 1]


def _scores(squares: Floats) -> Floats:
    """Twice the slope of the log-likelihood in each row's log variance."""
    return np.minimum(squares / capped_scale(squares), CUTOFF**2) - 1


def _design(trends: Sequence[Trend], variables: Variables) -> Floats:
    columns = np.hstack([trend.columns(variables) for trend in trends])
    return columns - columns.mean(axis=0)


def _fit_trends(
    trends: Sequence[Trend], squares: Floats, variables: Variables
) -> tuple[Trend, ...]:
    """Maximum likelihood by Fisher scoring. The log variance has the mean 0."""
    design = _design(trends, variables)
    solver, coef = np.linalg.pinv(design, rcond=1e-4), np.zeros(design.shape[1])
    for _ in range(_MOST_ITERATIONS):
        step = solver @ _scores(squares * np.exp(-design @ coef))
        coef += step
        if np.abs(step).max() < 1e-3:
            break
    fitted = []
    for trend in trends:
        own, coef = np.split(coef, [len(trend.nodes) - 1])
        level = trend.columns(variables).mean(axis=0) @ own
        fitted.append(Trend(trend.variable, trend.nodes, np.append(0.0, own) - level))
    return tuple(fitted)
