"""The last joint refit on all chosen bases, with standard errors given the knots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyrdiag.core.irls import fisher_weights
from pyrdiag.errors import ConvergenceError
from pyrdiag.formula import Model
from pyrdiag.models.free_knots.joint import Design, JointFit, damped_solve, end_ratios
from pyrdiag.models.free_knots.scoring import PRECISION, LocalScoring
from pyrdiag.models.free_knots.spline import Spline
from pyrdiag.models.free_knots.tables import is_natural, knot_vector
from pyrdiag.numerics.types import Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    """`coef` are the parametric coefficients, then those of each term's centred B-splines but the
    first, and of its steps. They are NaN where aliased, and root @ root.T is their covariance over
    `dispersion`.

    `is_penalised` says that the rows were separated, so a weak penalty keeps the fit finite.
    """

    coef: pd.Series
    root: Floats
    splines: tuple[Spline, ...]
    dispersion: float
    iterations: int
    is_penalised: bool

    @property
    def rank(self) -> int:
        return self.root.shape[1]


def estimate(model: Model, scoring: LocalScoring, found: JointFit) -> Estimates:
    problem, family, y = scoring.problem, scoring.problem.family, scoring.y
    design = Design(problem, found.knots, precise=True)
    active = design.active
    assert active is not None
    if family.is_linear:
        fit, weights = design.least_squares(y, 3), problem.weights
    else:
        fit = design.maximise(
            y, scoring.working_response(found), PRECISION, 100, penalised=found.is_penalised
        )
        weights = fisher_weights(family, fit.eta, fit.mu, problem.weights)
        weights += problem.ridge * fit.is_penalised
    if not fit.converged:
        raise ConvergenceError(
            f"The joint refit did not converge (deviance {fit.deviance:.6g}). Raise penalty, or "
            "use fewer terms."
        )
    rank = int(active.sum())
    dispersion = 1.0 if family.has_known_scale else fit.deviance / (len(y) - rank)
    # The first column is the estimate, and the others are the root of the bread.
    whole = np.zeros((len(active), 1 + rank))
    whole[:, 0] = fit.coef
    inverse = damped_solve(design.products(y, weights), 0.0).inverse_factor
    whole[active, 1:] = inverse
    dense, blocks, splines = whole[: design.step_starts[0]], [], []
    names = list(model.spec.columns)
    for place, term in enumerate(problem.terms):
        start, stop = design.starts[place : place + 2]
        free = np.arange(start, stop)
        if is_natural(fit.knots[place]):
            low, high = end_ratios(knot_vector(fit.knots[place]))
            whole[start] = whole[start + 1] + low * (whole[start + 1] - whole[start + 2])
            whole[stop - 1] = whole[stop - 2] + high * (whole[stop - 2] - whole[stop - 3])
            free = free[1:-1]
        steps = np.arange(*design.step_starts[place : place + 2])
        places = np.append(np.arange(start, stop), steps)
        own, columns = whole[places], design.first[place, :, None] - start + np.arange(4)
        totals = np.bincount(columns.ravel(), design.values[place].ravel(), stop - start)
        means = np.append(totals, design.dense[:, steps].sum(axis=0)) / len(y)
        splines.append(Spline(term, fit.knots[place], own[:, 0], own[:, 1:], means))
        dense = dense + np.outer(problem.constant, means @ own)
        # The B-splines add up to 1, so the first is the baseline of the others.
        block = np.vstack([whole[free[1:]] - whole[free[0]], whole[steps]])
        if rank < problem.size(fit.knots):
            block[~active[np.append(free[1:], steps)]] = np.nan
        blocks.append(block)
        names += [f"{term.label}.{number}" for number in range(1, len(free))]
        names += [f"{term.label}.step{number + 1}" for number in range(len(steps))]
    parametric = np.full((model.x.shape[1], 1 + rank), np.nan)
    parametric[problem.whitening.kept] = problem.whitening.inverse_triangle() @ dense
    table = np.vstack([parametric, *blocks])
    coef = pd.Series(table[:, 0], names)
    return Estimates(
        coef, table[:, 1:], tuple(splines), dispersion, fit.iterations, found.is_penalised
    )
