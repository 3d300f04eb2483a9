"""The linear model, as R's `lm`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.data.frames import check_weights, column_or_vector, numeric_vector
from pyrdiag.errors import (
    InputError,
    check_flag,
    check_interval,
    check_level,
    listing,
    warn,
)
from pyrdiag.formula import Formula, Model, NewRows, build_model
from pyrdiag.numerics.least_squares import ALIAS_TOLERANCE, LeastSquares, least_squares
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, Fit
from pyrdiag.results.printing import (
    format_coefficients,
    format_dropped,
    format_number,
    format_p,
    format_quartiles,
)

MAX_COEFFICIENTS = 5_000
_ROUNDING = 4 * float(np.finfo(float).eps)


def lm(
    formula: str | Formula, data: Any, *, weights: Any = None, tol: float = ALIAS_TOLERANCE
) -> "LinearFit":
    """Fit a linear model by least squares.

    `weights` is a column's name or an array; rows of weight zero are predicted but not fitted.
    A column is aliased if less than `tol` of its length is left after the columns before it.
    """
    return fit_linear(build_model(formula, data, weights=weights), check_level("tol", tol))


def solve_model(model: Model, tol: float = ALIAS_TOLERANCE) -> LeastSquares:
    width = model.x.shape[1]
    if width > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {width:,} coefficients; the limit is {MAX_COEFFICIENTS:,}. "
            "Use fewer terms or levels, or ridge()."
        )
    target = model.y if model.offset is None else model.y - model.offset
    size = np.abs(target).max()
    if size > 1e150 or 0 < size < 1e-140:
        raise InputError(
            f"{model.response_name} reaches {size:g}, whose square is beyond floating point. "
            "Change its units."
        )
    return least_squares(model.x, target, model.weights, tolerance=tol)


def fit_linear(model: Model, tol: float = ALIAS_TOLERANCE) -> "LinearFit":
    solution, width = solve_model(model, tol), model.x.shape[1]
    counted = model.n if model.weights is None else np.count_nonzero(model.weights)
    df_residual = int(counted) - solution.rank
    sigma = math.sqrt(solution.rss / df_residual) if df_residual else math.nan
    coef, se = np.full(width, np.nan), np.full(width, np.nan)
    coef[solution.kept] = solution.coef
    se[solution.kept] = sigma * np.hypot.reduce(solution.inverse_triangle(), axis=1, initial=0.0)
    is_exact = is_exact_fit(model, solution)
    notes = []
    if df_residual == 0:
        notes.append(
            f"{counted} row(s) determine {solution.rank} coefficient(s) exactly, so there are no "
            "standard errors or tests."
        )
    elif is_exact:
        notes.append("The fit is exact up to rounding, so its standard errors and tests are noise.")
    for note in notes:
        warn(note)
    return LinearFit(
        call=Call("lm", {"tol": tol}),
        notes=tuple(notes),
        formula=str(model.formula),
        data=model.data,
        coef=pd.Series(coef, model.spec.columns),
        se=pd.Series(se, model.spec.columns),
        fitted=model.series(model.y - solution.residuals),
        residuals=model.series(solution.residuals),
        df_residual=df_residual,
        n_dropped=model.n_dropped,
        model=model,
        solution=solution,
        sigma=sigma,
        is_exact=is_exact or df_residual == 0,
    )


def is_exact_fit(model: Model, solution: LeastSquares) -> bool:
    """Are the residuals no larger than the rounding of the terms that were added up?"""
    weights = np.ones(model.n) if model.weights is None else model.weights
    lengths = np.hypot.reduce(solution.triangle, axis=0, initial=0.0)
    lengths += np.abs(solution.shift) * math.sqrt(weights.sum())
    size = max(math.sqrt(weights @ model.y**2), float(lengths @ np.abs(solution.coef)))
    return math.sqrt(solution.rss) <= _ROUNDING * size / 2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFit(Fit):
    """A fitted linear model. `is_exact` says that nothing but rounding is left over."""

    model: Model
    solution: LeastSquares
    sigma: float
    is_exact: bool

    @property
    def n(self) -> int:
        """The rows that count, as R's `nobs`: those of weight zero do not."""
        return int(self.df_residual) + self.rank

    @property
    def rank(self) -> int:
        return self.solution.rank

    @property
    def weights(self) -> pd.Series | None:
        return None if self.model.weights is None else self.model.series(self.model.weights)

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares."""
        return self.solution.rss

    @property
    def df_model(self) -> int:
        return self.rank - self.model.spec.terms.intercept

    @property
    def _explained(self) -> float:
        return float(np.sum(self.solution.effects[int(self.model.spec.terms.intercept) :] ** 2))

    @property
    def r_squared(self) -> float:
        total = self._explained + self.deviance
        return self._explained / total if total else math.nan

    @property
    def adj_r_squared(self) -> float:
        if self.df_residual == 0:
            return math.nan
        return 1 - (1 - self.r_squared) * (self.df_model + self.df_residual) / self.df_residual

    @property
    def f_statistic(self) -> float:
        if self.df_model == 0:
            return math.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.float64(self._explained / self.df_model) / self.sigma**2)

    @property
    def f_p_value(self) -> float:
        return float(special.fdtrc(self.df_model, self.df_residual, self.f_statistic))

    @property
    def log_lik(self) -> float:
        if self.deviance == 0:
            return math.inf
        weights = self.model.weights
        log_weights = 0.0 if weights is None else float(np.log(weights[weights > 0]).sum())
        return (log_weights - self.n * (math.log(2 * math.pi * self.deviance / self.n) + 1)) / 2

    @property
    def aic(self) -> float:
        return 2 * (self.rank + 1) - 2 * self.log_lik

    @property
    def bic(self) -> float:
        return math.log(self.n) * (self.rank + 1) - 2 * self.log_lik

    @cached_property
    def hat(self) -> Floats:
        """Leverages of the rows of `fitted`; zero where the weight is."""
        variances = self.solution.variances(self.model.x)
        return variances if self.model.weights is None else variances * self.model.weights

    def vcov(self) -> pd.DataFrame:
        root = self.sigma * self.solution.inverse_triangle()
        covariance = np.full((len(self.coef),) * 2, np.nan)
        covariance[np.ix_(self.solution.kept, self.solution.kept)] = root @ root.T
        return pd.DataFrame(covariance, self.coef.index, self.coef.index)

    def predict(
        self,
        newdata: Any = None,
        *,
        interval: str = "none",
        level: float = 0.95,
        se_fit: bool = False,
        weights: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Predictions; with `interval` or `se_fit`, a frame of fit, lwr, upr and se_fit.

        `interval` is "confidence" or "prediction". `weights` are those of the new rows, and set
        the width of their prediction intervals.
        """
        check_interval(interval, weights)
        tail = (1 - check_level("level", level)) / 2
        model = self.model
        if newdata is None:
            new = NewRows(self.data, np.arange(model.n), model.x, model.offset, model.values)
        else:
            new = model.spec.new_rows(newdata)
            warn_if_not_estimable(model, self.solution, new)
        mean = new.x[:, self.solution.kept] @ self.solution.coef
        mean = new.spread(mean if new.offset is None else mean + new.offset)
        if not check_flag("se_fit", se_fit) and interval == "none":
            return pd.Series(mean, new.frame.index)
        variance = new.spread(self.solution.variances(new.x))
        table = pd.DataFrame({"fit": mean}, new.frame.index)
        if interval != "none":
            noise = (
                noise_of_new_rows(model, new, weights, newdata is None)
                if interval == "prediction"
                else 0
            )
            margin = (
                -special.stdtrit(self.df_residual, tail) * self.sigma * np.sqrt(variance + noise)
            )
            table["lwr"], table["upr"] = mean - margin, mean + margin
        if se_fit:
            table["se_fit"] = self.sigma * np.sqrt(variance)
        return table

    def glance(self) -> pd.DataFrame:
        row = {
            "r_squared": self.r_squared,
            "adj_r_squared": self.adj_r_squared,
            "sigma": self.sigma,
            "statistic": self.f_statistic,
            "p_value": self.f_p_value,
            "df": self.df_model,
            "log_lik": self.log_lik,
            "aic": self.aic,
            "bic": self.bic,
            "deviance": self.deviance,
            "df_residual": self.df_residual,
            "nobs": self.n,
        }
        return pd.DataFrame([row])

    def _summary_lines(self) -> list[str]:
        weights, residuals = self.model.weights, self.residuals.to_numpy()
        aliased = len(self.coef) - self.rank
        singular = f" ({aliased} not defined because of singularities)" if aliased else ""
        lines = [
            "Call:",
            f"lm(formula = {self.formula})",
            "",
            "Residuals:" if weights is None else "Weighted Residuals:",
            format_quartiles(residuals if weights is None else residuals * np.sqrt(weights)),
            "",
            f"Coefficients:{singular}" if len(self.coef) else "No Coefficients",
            format_coefficients(self.tidy()) if len(self.coef) else "",
            "",
            f"Residual standard error: {format_number(self.sigma)} on {self.df_residual} "
            "degrees of freedom",
            *format_dropped(self.n_dropped),
        ]
        if self.n < self.model.n:
            lines.append(f"  ({self.model.n - self.n} of the rows have weight zero)")
        if self.df_model:
            lines += [
                f"Multiple R-squared:  {self.r_squared:.4g},  "
                f"Adjusted R-squared:  {self.adj_r_squared:.4g}",
                f"F-statistic: {self.f_statistic:.4g} on {self.df_model} and {self.df_residual} "
                f"DF,  p-value: {format_p(self.f_p_value)}",
            ]
        return lines


def noise_of_new_rows(
    model: Model, new: NewRows, weights: Any, are_fitted_rows: bool
) -> Floats | float:
    """The variance of new responses, in units of sigma squared."""
    if weights is None and model.weights is not None:
        if are_fitted_rows:
            weights = model.weights
        else:
            warn("The fit is weighted, but the new rows have no weights; each is taken as 1.")
    if weights is None:
        return 1.0
    if are_fitted_rows and isinstance(weights, str):
        weights = model.per_row(weights, "weights")
    elif np.isscalar(weights) and not isinstance(weights, str):
        weights = np.full(len(new.frame), weights)
    given = column_or_vector(weights, new.frame, "weights")
    values = numeric_vector(given, "weights", allow_missing=True)
    check_weights(values[~np.isnan(values)], given.index[~np.isnan(values)])
    with np.errstate(divide="ignore"):
        return 1 / values


def warn_if_not_estimable(model: Model, solution: LeastSquares, new: NewRows) -> None:
    """With aliased columns, a prediction is arbitrary unless its row obeys the same aliasing."""
    aliased = np.setdiff1d(np.arange(model.x.shape[1]), solution.kept)
    if len(aliased) == 0:
        return
    weights = np.ones(model.n) if model.weights is None else model.weights
    relation = solution.whiten(model.x).T @ (weights[:, None] * model.x[:, aliased])
    gaps = np.abs(new.x[:, aliased] - solution.whiten(new.x) @ relation)
    sizes = np.abs(new.x[:, aliased]) + np.abs(model.x[:, aliased]).max(axis=0)
    arbitrary = new.frame.index[new.rows[(gaps > 1e-5 * sizes).any(axis=1)]]
    if len(arbitrary):
        warn(
            f"The fit is rank-deficient, and the predictions for row(s) {listing(arbitrary, 5)} "
            "depend on which columns were dropped."
        )
