"""The joint fit of all terms, given their knots. Time and memory are linear in the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pyrdiag.core.irls import irls
from pyrdiag.errors import InputError
from pyrdiag.families.family import DistributionFamily
from pyrdiag.families.response import Response
from pyrdiag.formula import Model
from pyrdiag.models.free_knots.tables import (
    KnotTable,
    count_coefficients,
    is_natural,
    knot_vector,
    step_positions,
)
from pyrdiag.models.free_knots.terms import Term, read_terms
from pyrdiag.numerics.linalg.least_squares import LeastSquares, least_squares
from pyrdiag.numerics.linalg.penalised import (
    PenalisedFit,
    Reduced,
    identifiable,
    reduce_rows,
    solve_penalised,
)
from pyrdiag.numerics.types import Bools, Floats, Ints

# A table for each term.
Knots = tuple[KnotTable, ...]
MOST_PARAMETRIC = 1_000
_DAMPING = 1e-12
_MOST_CELLS_FOR_QR = 1_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """All of a model but its response, on the `rows` of positive weight.

    `dense` are the `parametric` columns made orthogonal by `whitening`; `constant` are the
    coefficients of `dense` that add up to 1.
    """

    family: DistributionFamily
    rows: Ints
    weights: Floats
    offset: Floats
    terms: tuple[Term, ...]
    parametric: Floats
    whitening: LeastSquares
    dense: Floats
    constant: Floats

    @classmethod
    def of(cls, model: Model, family: DistributionFamily, response: Response) -> "Problem":
        rows = np.flatnonzero(response.weights > 0)
        terms, weights, x = read_terms(model, rows), response.weights[rows], model.x[rows]
        if x.shape[1] > MOST_PARAMETRIC:
            raise InputError(
                f"The model has {x.shape[1]:,} parametric coefficients; free_knot_gam() allows "
                f"{MOST_PARAMETRIC:,}. Use fewer terms or levels."
            )
        whitening = least_squares(x, np.ones(len(rows)), weights) if x.size else None
        if whitening is None or np.abs(whitening.residuals).max() > 1e-8:
            raise InputError(
                f'The formula "{model.formula}" has no intercept, but spline terms are centred '
                "and need one. Remove the 0 or - 1."
            )
        dense = whitening.whiten(x)
        offset = np.zeros(len(rows)) if model.offset is None else model.offset[rows]
        return cls(family, rows, weights, offset, terms, x, whitening, dense, weights @ dense)

    def reweighted(self, factors: Floats | float) -> "Problem":
        return replace(self, weights=self.weights * factors)

    @property
    def has_free_terms(self) -> bool:
        return any(term.is_free for term in self.terms)

    @property
    def ridge(self) -> float:
        """The weak penalty on each row's (eta - centre)^2 that keeps a separated fit finite.

        A linear predictor that is 10 from the centre in every row costs 1 in deviance.
        """
        return 0.01 / len(self.rows)

    def centre(self, y: Floats) -> Floats:
        """The link of the mean response with half an event added, plus the centred offset."""
        events, total = self.weights @ y + 0.5, self.weights.sum() + 1
        return self.family.link(np.array([events / total])) + self.offset - self.offset.mean()

    def size(self, knots: Knots) -> int:
        """The number of coefficients."""
        return self.dense.shape[1] + sum(map(count_coefficients, knots))


@dataclass(frozen=True, eq=False)
class JointFit:
    """`effects` (terms, n) are the splines, not centred. `eta` includes the offset.

    If the fit `is_penalised`, `deviance` includes the penalty of `Problem.ridge`.
    """

    knots: Knots
    coef: Floats
    effects: Floats
    eta: Floats
    mu: Floats
    deviance: float
    iterations: int = 1
    converged: bool = True
    is_penalised: bool = False


class Design:
    """The columns of a model: `dense`, then all B-splines of each term from its place in `starts`.

    `dense` has the parametric columns, and then each term's steps from its place in `step_starts`.
    A term's B-splines add up to the constant, so its largest one is not `active`. A `precise`
    design drops its aliased columns too, and if small is solved by QR, since a far outlier in x
    can ruin the cross-products.
    """

    def __init__(self, problem: Problem, knots: Knots, *, precise: bool = False) -> None:
        from pyrdiag.models.free_knots.row_kernels import fill_rows

        self.problem, self.knots = problem, knots
        vectors = [knot_vector(table) for table in knots]
        steps = [step_positions(table) for table in knots]
        self.step_starts = np.cumsum([problem.dense.shape[1], *map(len, steps)])
        self.has_steps = self.step_starts[-1] > self.step_starts[0]
        self.dense = problem.dense
        if self.has_steps:
            pairs = zip(problem.terms, steps, strict=True)
            self.dense = np.hstack([self.dense, *(term.x[:, None] >= at for term, at in pairs)])
        self.starts = np.cumsum([self.step_starts[-1], *(len(v) - 4 for v in vectors)])
        self.first = np.empty((len(knots), len(problem.rows)), np.intp)
        self.values = np.empty((*self.first.shape, 4))
        for place, (term, vector) in enumerate(zip(problem.terms, vectors, strict=True)):
            fill_rows(vector, term.x, term.order, self.first[place], self.values[place])
            if is_natural(knots[place]):
                _fold_ends(vector, self.first[place], self.values[place])
        self.first += self.starts[:-1, None]
        self.active: Bools | None = None
        self._coef, self._linear = np.zeros(self.starts[-1]), np.zeros(len(problem.rows))
        self._columns = None
        if precise and len(problem.rows) * self.starts[-1] <= _MOST_CELLS_FOR_QR:
            self._columns = np.zeros((len(problem.rows), self.starts[-1]))
            self._columns[:, : self.starts[0]] = self.dense
            for first, values in zip(self.first, self.values, strict=True):
                np.put_along_axis(self._columns, first[:, None] + np.arange(4), values, axis=1)
        if precise:
            self._drop_aliased()

    def products(self, z: Floats, weights: Floats) -> Reduced:
        """X'WX and X'Wz of the active columns."""
        from pyrdiag.models.free_knots.row_kernels import add_products

        width = self.starts[-1]
        gram, moment = np.zeros((width, width)), np.zeros(width)
        add_products(self.dense, self.first, self.values, z, weights, gram, moment)
        if self.active is None:
            self.active = gram.diagonal() > 0
            for start, stop in zip(self.starts, self.starts[1:], strict=False):
                self.active[start + gram.diagonal()[start:stop].argmax()] = False
        if self._columns is not None:
            return reduce_rows(self._columns[:, self.active], z, weights, qr=True)
        return Reduced(gram[self.active][:, self.active], moment[self.active])

    def _drop_aliased(self) -> None:
        """Keep the columns that earlier ones do not span.

        If any is aliased, each term gives up its first B-spline, so that the rest are R's choice.
        """
        weights, width = self.problem.weights, self.starts[-1]
        gram = self.products(self._linear, weights).gram
        if len(identifiable(gram, np.zeros(len(gram)))) < self.problem.size(self.knots):
            firsts = self.starts[:-1] + [is_natural(table) for table in self.knots]
            self.active = ~np.isin(np.arange(width), firsts)
            gram = self.products(self._linear, weights).gram
            kept = np.flatnonzero(self.active)[identifiable(gram, np.zeros(len(gram)))]
            self.active = np.isin(np.arange(width), kept)

    def effects(self, coef: Floats) -> Floats:
        from pyrdiag.models.free_knots.row_kernels import fill_terms

        effects = np.empty(self.first.shape)
        fill_terms(self.first, self.values, coef, effects)
        for place, (start, stop) in enumerate(pairwise(self.step_starts) if self.has_steps else ()):
            effects[place] += self.dense[:, start:stop] @ coef[start:stop]
        return effects

    def step(self, z: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Weighted least squares, as a change from the last solution.

        So a slight damping lets aliased columns pass, and repeating the step removes its bias.
        """
        problem, residuals = self.problem, z - self._linear
        level = weights @ residuals / weights.sum()
        damping = _DAMPING if self._columns is None else _DAMPING**2
        change = damped_solve(self.products(residuals - level, weights), damping).coef
        coef, width = self._coef.copy(), problem.dense.shape[1]
        coef[self.active] += change
        coef[:width] += level * problem.constant
        self._coef, self._linear = coef, self.linear(coef)
        return coef, self._linear

    def linear(self, coef: Floats) -> Floats:
        return self.problem.dense @ coef[: self.step_starts[0]] + self.effects(coef).sum(axis=0)

    def least_squares(self, y: Floats, steps: int = 1) -> JointFit:
        """The fit of a gaussian response. More `steps` refine it."""
        problem = self.problem
        for _ in range(steps):
            coef, linear = self.step(y - problem.offset, problem.weights)
        mu = linear + problem.offset
        deviance = problem.family.deviance(y, mu, problem.weights)
        return JointFit(self.knots, coef, self.effects(coef), mu, mu, deviance)

    def maximise(
        self,
        y: Floats,
        working: Sequence[Floats],
        epsilon: float,
        max_iterations: int,
        *,
        penalised: bool,
    ) -> JointFit:
        """The likelihood's maximum, from a first fit to `working`, a response and its weights."""
        problem = self.problem
        ridge, centre = problem.ridge * penalised, problem.centre(y) - problem.offset

        def step(z: Floats, weights: Floats) -> tuple[Floats, Floats]:
            return self.step((weights * z + ridge * centre) / (weights + ridge), weights + ridge)

        def penalty(coef: Floats) -> float:
            distance = (self._linear if coef is self._coef else self.linear(coef)) - centre
            return ridge * float(distance @ distance)

        fit = irls(
            problem.family,
            y,
            step if penalised else self.step,
            weights=problem.weights,
            offset=problem.offset,
            penalty=penalty if penalised else None,
            start=self.step(*working),
            epsilon=epsilon,
            max_iterations=max_iterations,
        )
        return JointFit(
            knots=self.knots,
            coef=fit.coef,
            effects=self.effects(fit.coef),
            eta=fit.eta,
            mu=fit.mu,
            deviance=fit.deviance + fit.penalty,
            iterations=fit.iterations,
            converged=fit.converged,
            is_penalised=penalised,
        )


def end_ratios(vector: Floats) -> tuple[float, float]:
    """At an end without curvature, c0 = c1 + ratio (c1 - c2), counting coefficients inwards."""
    low, high = vector[4:6] - vector[0], vector[-1] - vector[[-5, -6]]
    return low[0] / low[1], high[0] / high[1]


def _fold_ends(vector: Floats, first: Ints, values: Floats) -> None:
    """Make the spline natural: each outermost B-spline is shared out among the next two."""
    low, high = end_ratios(vector)
    values += (values[:, 0] * (first == 0))[:, None] * [-1, 1 + low, -low, 0]
    values += (values[:, 3] * (first == len(vector) - 8))[:, None] * [0, -high, 1 + high, -1]


def damped_solve(products: Reduced, damping: float) -> PenalisedFit:
    """Solve with the diagonal raised by this share, or by more if it is still singular."""
    diagonal = np.maximum(products.gram.diagonal(), 1e-290)[None]
    try:
        return solve_penalised(products, diagonal, np.array([damping]))
    except np.linalg.LinAlgError:
        return solve_penalised(products, diagonal, np.array([1e3 * _DAMPING]))
