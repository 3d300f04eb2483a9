"""Local scoring with weighted backfitting, in which each step searches one term's knots.

The algorithm is Miyata's (2010). A knot's `price` is the penalty times the scale.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyrdiag.core.irls import fisher_weights
from pyrdiag.errors import ConvergenceError
from pyrdiag.models.free_knots.joint import Design, JointFit, Knots, Problem
from pyrdiag.models.free_knots.tables import (
    KnotTable,
    SiteTable,
    count_jumps,
    count_knots,
    count_positions,
    is_natural,
    table_cost,
)
from pyrdiag.numerics.types import Floats

PENALTIES = (32.0, 16.0, 9.0, 6.0)
_LOWEST_PENALTY = 4.0
PRECISION = 1e-13
SEPARATED = 1e-9
_MOST_CYCLES = 8
# A cycle that gains less than this share of a price for each knot is the last at that price.
_CONVERGED_SHARE = 0.3
_FEW_KNOTS = 10
# Evenly spaced knots are no rival for a term with more knots or more jumps than these.
_MOST_KNOTS_TO_SMOOTH = 12
_MOST_JUMPS_TO_SMOOTH = 4
# Close knots become a kink or a jump unless the data prefer them apart by this many scales.
_MERGING_BONUS = 10.0


@dataclass(frozen=True, eq=False)
class LocalScoring:
    """The search on one response. With a `generator` it is the evolutionary one.

    A jump costs `surcharge` beyond the price of its coefficients, in units of the deviance. With
    none the criterion is the paper's, which has neither steps nor evenly spaced rivals.
    """

    problem: Problem
    y: Floats
    generator: np.random.Generator | None = None
    surcharge: float = 0.0

    def path(self, start: Knots, penalties: Sequence[float], scale: float) -> list[JointFit]:
        """The fit at each penalty.

        The penalty comes down a fixed grid, so that large features are placed before small ones,
        and goes up again, which keeps the features that pay only once all their knots are there.
        So the fit at one penalty is the same whichever others are asked for.
        """
        fit = self.fit(start)
        if not self.problem.has_free_terms:
            return [self.maximum_likelihood(fit)] * len(penalties)
        grid = [_LOWEST_PENALTY, *PENALTIES[::-1]]
        while grid[-1] * scale < 4 * fit.deviance / len(self.y):
            grid.append(3 * grid[-1])
        fits = {}
        for level in reversed(grid):
            fits[level] = fit = self.backfit(fit, level * scale)
        for level in grid[1:]:
            if level <= max(penalties):
                fits[level] = fit = self._better_of(fits[level], fit, level * scale)
        found = []
        for penalty in penalties:
            fit = fits[max(level for level in grid if level <= max(penalty, grid[0]))]
            if penalty not in fits:
                fit = self.backfit(fit, penalty * scale)
            found.append(self.maximum_likelihood(self.simplify(fit, penalty * scale, scale)))
        return found

    def _better_of(self, fit: JointFit, larger: JointFit, price: float) -> JointFit:
        """The better of `fit` and of what `larger` comes to at this price."""
        if self.problem.size(larger.knots) != self.problem.size(fit.knots):
            larger = self.backfit(larger, price, "search" if self.generator else "thin")
        return min(fit, larger, key=lambda each: self.cost(each, price))

    def fit(self, knots: Knots, near: JointFit | None = None) -> JointFit:
        """A quick fit, with the ridge, since many knots that are tried separate the rows."""
        design = Design(self.problem, knots)
        if self.problem.family.is_linear:
            return design.least_squares(self.y)
        return design.maximise(self.y, self.working_response(near), 1e-5, 15, penalised=True)

    def maximum_likelihood(self, fit: JointFit) -> JointFit:
        """The fit without the ridge, unless that takes a mean to 0 or 1."""
        if self.problem.family.is_linear:
            return fit
        design, start = Design(self.problem, fit.knots, precise=True), self.working_response(fit)
        if self._distance_to_edge(fit) > SEPARATED:
            best = design.maximise(self.y, start, PRECISION, 30, penalised=False)
            if best.converged and self._distance_to_edge(best) > SEPARATED:
                return best
        return design.maximise(self.y, start, PRECISION, 100, penalised=True)

    def _distance_to_edge(self, fit: JointFit) -> float:
        """How near the means come to 0 or, for the binomial family, to 1."""
        return float(self.problem.family.distance_to_edge(fit.mu).min())

    def working_response(self, fit: JointFit | None) -> tuple[Floats, Floats]:
        """The working response, less the offset, and its weights.

        Fisher's weight would promise a rare event more than its whole deviance, and so a knot of
        its own. Such a row's weight is raised until it promises no more; its score is unchanged.
        """
        problem, family, y = self.problem, self.problem.family, self.y
        if family.is_linear:
            return y - problem.offset, problem.weights
        mu = family.start(y, problem.weights) if fit is None else fit.mu
        eta = family.link(mu) if fit is None else fit.eta
        weights = fisher_weights(family, eta, mu, problem.weights)
        score = weights * (y - mu) / family.link.slope(eta)
        if fit is not None:
            deviances = problem.weights * family.variance.unit_deviance(y, mu)
            weights = np.maximum(weights, score**2 / np.maximum(deviances, 1e-6))
        score += problem.ridge * (problem.centre(y) - eta)
        weights = weights + problem.ridge
        return eta - problem.offset + score / weights, weights

    def cost(self, fit: JointFit, price: float) -> float:
        costs = (table_cost(table, self.surcharge / price) for table in fit.knots)
        return fit.deviance + price * sum(costs)

    def most_knots(self, knots: Knots, place: int) -> int:
        """A term's limit. Knots may use up half of what the model without them leaves."""
        problem = self.problem
        counts = [
            term.is_free * count_knots(table)
            for term, table in zip(problem.terms, knots, strict=True)
        ]
        room = (len(self.y) - problem.size(knots) + sum(counts)) // 2
        return min(problem.terms[place].max_knots, room - sum(counts) + counts[place])

    def backfit(self, fit: JointFit, price: float, task: str = "search") -> JointFit:
        """Cycle through the terms until their knots gain little."""
        for _ in range(_MOST_CYCLES):
            before = self.cost(fit, price)
            fit = self._cycle(fit, price, task)
            enough = max(0.5, _CONVERGED_SHARE * sum(map(count_positions, fit.knots)))
            if before - self.cost(fit, price) < enough * price:
                break
        return fit

    def simplify(self, fit: JointFit, price: float, scale: float) -> JointFit:
        """Merge knots that the data cannot tell apart, drop unstable ones, and try even spacing."""
        if self.generator is None:
            fit = self._cycle(fit, price, "merge", _MERGING_BONUS * scale)
        for _ in range(_MOST_CYCLES):
            before, fit = fit, self._cycle(fit, 1e-6 * price, "prune")
            if fit is before:
                break
        return self.smoothed(fit, price)

    def smoothed(self, fit: JointFit, price: float) -> JointFit:
        """Let evenly spaced knots replace each term's searched ones, if they cost less."""
        cycles = min(sum(term.is_free for term in self.problem.terms), 3) if self.surcharge else 0
        for _ in range(cycles):
            before, fit = fit, self._cycle(fit, price, "even")
            if fit is before:
                break
        return fit

    def _cycle(self, fit: JointFit, price: float, task: str, bonus: float = 0.0) -> JointFit:
        """One step of backfitting for each free term, and a joint fit after each."""
        for place, term in enumerate(self.problem.terms):
            if not term.is_free or not _is_worth_trying(task, fit.knots[place]):
                continue
            sites = self._partial_residuals(fit, place, price)
            limit = self.most_knots(fit.knots, place)
            table, gain = self._search(sites, fit.knots[place], limit, task, price, bonus)
            if gain > 0 and (self.problem.family.is_linear or task == "prune"):
                fit = self.fit(with_table(fit.knots, place, table), fit)
            elif gain > 0:
                fit = self._accept_by_deviance(fit, place, table, price, bonus)
        return fit

    def _partial_residuals(self, fit: JointFit, place: int, price: float) -> SiteTable:
        """A term's partial residuals at its sites, in units where a knot costs 1."""
        z, weights = self.working_response(fit)
        partial = z - (fit.eta - self.problem.offset) + fit.effects[place]
        mean_weight, term = weights.mean(), self.problem.terms[place]
        return term.pooled(partial * (mean_weight / price) ** 0.5, weights / mean_weight)

    def _search(
        self, sites: SiteTable, table: KnotTable, limit: int, task: str, price: float, bonus: float
    ) -> tuple[KnotTable, float]:
        """One term's new knots, and the fall in their cost."""
        from pyrdiag.models.free_knots.search import even, evolution, local
        from pyrdiag.models.free_knots.search.cubic_pieces import search_data

        data = search_data(sites, self.surcharge / price)
        if task == "even":
            return even.best_even(data, table, limit)
        if task == "search" and self.generator is not None:
            return evolution.evolve(data, table, limit, self.generator)
        gain = 0.0
        if task == "search" and count_positions(table) > _FEW_KNOTS:
            task = "search among many"
        elif task == "search" and self.surcharge > 0:
            # Among all shapes, a wide window is scanned too coarsely to notice a step.
            table, gain = local.sweep(data, table, local.MOVES["jumps"], limit)
        table, more = local.sweep(data, table, local.MOVES[task], limit, bonus / price)
        return table, gain + more

    def _accept_by_deviance(
        self, fit: JointFit, place: int, new: KnotTable, price: float, bonus: float
    ) -> JointFit:
        """The working response only approximates the deviance, which has the last word.

        If the new knots are no better as a whole, each stretch of them is tried by itself.
        """

        def better(fit: JointFit, table: KnotTable) -> JointFit:
            try:
                tried = self.fit(with_table(fit.knots, place, table), fit)
            except ConvergenceError:
                return fit
            earned = bonus * (len(table) < len(fit.knots[place]))
            return tried if self.cost(tried, price) - earned < self.cost(fit, price) else fit

        if (whole := better(fit, new)) is not fit or is_natural(new):
            return whole
        stretches = list(_changed_stretches(fit.knots[place], new))
        for low, high in stretches if len(stretches) > 1 else ():
            table = _splice(fit.knots[place], new, low, high)
            if count_knots(table) <= self.most_knots(fit.knots, place):
                fit = better(fit, table)
        return fit


def _is_worth_trying(task: str, table: KnotTable) -> bool:
    if task == "even":
        has_few_knots = count_positions(table) <= _MOST_KNOTS_TO_SMOOTH
        return has_few_knots and count_jumps(table) <= _MOST_JUMPS_TO_SMOOTH
    return task == "search" or count_positions(table) > 0


def rounding_variance(y: Floats, weights: Floats) -> float:
    """A variance below which residuals are only the rounding of y."""
    return max(float(np.mean(weights * (1e-14 * y) ** 2)), 1e-290)


def with_table(knots: Knots, place: int, table: KnotTable) -> Knots:
    return (*knots[:place], table, *knots[place + 1 :])


def _splice(old: KnotTable, new: KnotTable, low: int, high: int) -> KnotTable:
    """The new knots between two sites, and the old ones elsewhere."""
    inside = new[(new["site"] > low) & (new["site"] < high)]
    return np.concatenate([old[old["site"] <= low], inside, old[old["site"] >= high]])


def _changed_stretches(old: KnotTable, new: KnotTable) -> Iterator[tuple[int, int]]:
    """The sites of neighbouring knots that both sets share, where they differ in between."""
    before, after = ({tuple(knot) for _, *knot in table.tolist()} for table in (old, new))
    shared = sorted(site for site, *_ in before & after)
    for low, high in itertools.pairwise(shared):
        if any(low < site < high for site, *_ in before ^ after):
            yield low, high
