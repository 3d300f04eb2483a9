"""Variance inflation factors, generalised to terms of several columns by Fox and Monette."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pyrdiag.errors import InputError, listing, warn
from pyrdiag.linear.glm import GlmFit
from pyrdiag.linear.lm import LinearFit
from pyrdiag.numerics.least_squares import LeastSquares, row_blocks
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Call, Table


def vif(fit: Any) -> Table:
    """How much the other terms inflate the variance of each term's coefficients, as `car::vif`.

    The columns are `vif`, `df`, and `adjusted` = vif^(1 / (2 df)), the factor on a standard
    error, which can be compared between terms. A term in an exact dependence gets infinity.
    """
    if not isinstance(fit, LinearFit | GlmFit):
        raise InputError(f"vif() takes a fit of lm or glm, not {type(fit).__name__}.")
    spec, solution = fit.model.spec, fit.solution
    if not spec.term_labels:
        raise InputError(f'"{fit.formula}" has no predictors, so nothing is inflated.')
    first = int(spec.terms.intercept)
    terms = spec.assign[solution.kept][first:] - 1
    # Without the intercept's row and column this is the factor of the centred columns.
    triangle = solution.triangle[first:, first:]
    triangle = triangle / np.hypot.reduce(triangle, axis=0, initial=0.0)
    inverse = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    df = np.bincount(spec.assign, minlength=len(spec.term_labels) + 1)[1:]
    logs = np.array(
        [
            _log_volume(triangle[:, terms == term]) + _log_volume(inverse[terms == term].T)
            for term in range(len(df))
        ]
    )
    labels, notes = pd.Index(spec.term_labels, name="term"), []
    weights = fit.working_weights if isinstance(fit, GlmFit) else fit.model.weights
    dependent = np.setdiff1d(spec.assign[_dependent(solution, fit.model.x, weights)], 0) - 1
    if len(dependent):
        logs[dependent] = np.inf
        notes.append(f"{listing(labels[dependent])}: exactly collinear, so the factor is infinite.")
    if not first:
        notes.append("The model has no intercept, so the factors are of the uncentred columns.")
    for note in notes:
        warn(note)
    with np.errstate(over="ignore"):
        frame = pd.DataFrame({"vif": np.exp(2 * logs), "df": df, "adjusted": np.exp(logs / df)})
    title = f"Variance inflation factors of {fit.formula}"
    return Table.of(frame.set_axis(labels), Call("vif", {"fit": fit}), title, notes)


def _log_volume(columns: Floats) -> float:
    if columns.size == 0:
        return 0.0
    return float(np.log(np.abs(np.diag(np.linalg.qr(columns, mode="r")))).sum())


def _dependent(solution: LeastSquares, x: Floats, weights: Floats | None) -> Ints:
    """The aliased columns, and the columns that they are combinations of."""
    aliased = np.setdiff1d(np.arange(x.shape[1]), solution.kept)
    if len(aliased) == 0 or solution.rank == 0:
        return aliased
    weights = np.ones(len(x)) if weights is None else weights
    others = x[:, aliased]
    if (x[:, 0] == 1).all():
        others = others - others[weights.argmax()]
    moments = sum(
        x_rows.T @ (weights[rows, None] * others[rows])
        for rows in row_blocks(*x.shape)
        for x_rows in [x[rows, solution.kept] - solution.shift]
    )
    effects = linalg.solve_triangular(solution.triangle, moments, trans="T")
    lengths = np.hypot.reduce(solution.triangle, axis=0)
    parts = np.abs(linalg.solve_triangular(solution.triangle, effects)) * lengths[:, None]
    involved = (parts > 1e-5 * np.hypot.reduce(effects, axis=0)).any(axis=1)
    return np.union1d(aliased, solution.kept[involved])
