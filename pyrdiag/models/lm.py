"""The linear model, as R's `lm`."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.contract import Linearisation
from pyrdiag.core.least_squares import (
    LeastSquaresFit,
    coefficient_lines,
    coefficients,
    is_exact_fit,
    linearise,
    response_fields,
    solve_model,
)
from pyrdiag.core.updating import Origin, remembers_call
from pyrdiag.data.types import Contrasts, Data, PerRow, Rows, Weights
from pyrdiag.errors import check_level, warn
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.offsets import with_offset
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.numerics.linalg.least_squares import ALIAS_TOLERANCE, LeastSquares
from pyrdiag.results import Call
from pyrdiag.results.printing import (
    format_number,
    format_p,
    format_quartiles,
)


@remembers_call
def lm(
    formula: FormulaLike,
    data: Data,
    *,
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    offset: PerRow | None = None,
    tol: float = ALIAS_TOLERANCE,
) -> "LinearFit":
    """Fit a linear model by least squares.

    Parameters
    ----------
    formula : str
        An R formula, such as "mpg ~ wt + factor(cyl)".
    data : table
        Holds the formula's columns. Rows with a missing value in any of them are left out.
    weights : str or array, optional
        A column's name, or a weight for each row. Rows of weight zero are predicted but not fitted.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.
    offset : str or array, optional
        A known part of the mean, or the name of its column.
    tol : float, default 1e-7
        A column is aliased if less than `tol` of its length is left after the columns before it.
        A raw polynomial of high degree may need a smaller one.

    Returns
    -------
    LinearFit

    Raises
    ------
    InputError
        If the formula, the data or the weights cannot be used. The message says why.

    Notes
    -----
    This is R's `lm`, and the printout is its `summary`. By default factors get treatment
    contrasts, and ordered ones polynomial contrasts. An exact fit warns that its tests are noise.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("mpg ~ wt + factor(cyl)", rd.datasets.load("mtcars"))
    >>> fit.coef.round(2)
    (Intercept)     33.99
    wt              -3.21
    factor(cyl)6    -4.26
    factor(cyl)8    -6.07
    dtype: float64
    """
    model = build_model(
        *with_offset(formula, data, offset), weights=weights, subset=subset, contrasts=contrasts
    )
    return fit_linear(model, check_level("tol", tol))


def fit_linear(model: Model, tol: float = ALIAS_TOLERANCE) -> "LinearFit":
    solution = solve_model(model, tol, allow_cholesky=True)
    counted = model.n if model.weights is None else np.count_nonzero(model.weights)
    df_residual = int(counted) - solution.rank
    variance = solution.rss / df_residual if df_residual else math.nan
    is_exact = df_residual == 0 or is_exact_fit(model, solution)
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
    coef, se = coefficients(model, solution, variance)
    return LinearFit(
        call=Call("lm", {"tol": tol}),
        origin=Origin(lm, model.formula, model.options | {"tol": tol}),
        notes=tuple(notes),
        **response_fields(model, model.y, model.weights),
        coef=coef,
        se=se,
        fitted=model.y - solution.residuals,
        residuals=solution.residuals,
        df_residual=df_residual,
        solution=solution,
        sigma=math.sqrt(variance),
        is_exact=is_exact,
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearFit(LeastSquaresFit):
    """A fitted linear model, from `lm`. It has all that a `Fit` has.

    Attributes
    ----------
    coef, se : Series
        The estimates and their standard errors, by R's names; NaN where aliased.
    fitted, residuals : Series
        Indexed like the rows used. The residuals are unweighted.
    weights : Series or None
        The weights of those rows.
    sigma, deviance : float
        The residual standard error, and the weighted residual sum of squares.
    r_squared, adj_r_squared : float
        The share of the sum of squares that is explained, plain and adjusted.
    f_statistic, f_p_value : float
        The test of all the coefficients but the intercept.
    rank, df_model, df_residual : int
        The number of coefficients that are not aliased, and the two degrees of freedom of the F
        test.
    is_exact : bool
        Whether the residuals are zero but for rounding.

    Notes
    -----
    These are the figures of R's `summary.lm`. With an offset, R-squared and F are of the response
    less the offset, and so agree with `anova`; R 4.2's summary counts the offset as explained.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
    >>> round(fit.sigma, 2), round(fit.r_squared, 4), fit.df_residual
    (15.38, 0.6511, 48)
    """

    model: Model
    solution: LeastSquares
    sigma: float
    is_exact: bool

    @property
    def linearisation(self) -> Linearisation:
        weights = self.response.weights
        return linearise(self.model, self.solution, weights, self.sigma**2, self.is_exact)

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
        lines = [
            "Call:",
            f"lm(formula = {self.formula})",
            "",
            "Residuals:" if self.model.weights is None else "Weighted Residuals:",
            format_quartiles(self.resid("pearson")),
            "",
            *coefficient_lines(self, self.rank),
            "",
            f"Residual standard error: {format_number(self.sigma)} on {self.df_residual} "
            "degrees of freedom",
            *self._row_lines(),
        ]
        if self.df_model:
            lines += [
                f"Multiple R-squared:  {self.r_squared:.4g},  "
                f"Adjusted R-squared:  {self.adj_r_squared:.4g}",
                f"F-statistic: {self.f_statistic:.4g} on {self.df_model} and {self.df_residual} "
                f"DF,  p-value: {format_p(self.f_p_value)}",
            ]
        return lines
