"""A fitted curve: its intervals, predictions and printout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.contract import Effect, Linearisation, positive_means
from pyrdiag.core.least_squares import LeastSquaresFit
from pyrdiag.core.sandwich.reading import Vcov
from pyrdiag.core.updating import with_dots_replaced
from pyrdiag.data.types import Weights
from pyrdiag.errors import (
    ConvergenceError,
    InputError,
    check_choice,
    check_level,
    did_you_mean,
    listing,
    warn,
)
from pyrdiag.formula import Formula, NewRows, parse_formula
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.nls.model import WEIGHT_RULES, NonlinearModel
from pyrdiag.models.nls.problem import Iterate
from pyrdiag.models.nls.profile import LowerMinimumError, profile_limit
from pyrdiag.numerics.linalg.least_squares import column_lengths
from pyrdiag.numerics.types import Floats
from pyrdiag.results import interval_table
from pyrdiag.results.printing import format_coefficients, format_number


def assignments(names: Sequence[str], theta: Floats) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, theta, strict=True))


def trace_table(path: Floats, names: Sequence[str]) -> pd.DataFrame:
    """A dot, as in broom, keeps the added columns apart from parameters such as `offset`."""
    return pd.DataFrame(path, columns=[".rss", ".offset", *names]).rename_axis("iteration")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NonlinearFit(LeastSquaresFit):
    """A curve at its least-squares optimum, from `nls`. It has all that a `Fit` has.

    Attributes
    ----------
    coef, se : Series
        The estimates, and their standard errors from the tangent plane.
    correlation : DataFrame
        The correlations of the estimates.
    fitted, residuals : Series
        Indexed like the rows used. The residuals are unweighted.
    weights : Series or None
        The final weights.
    sigma, deviance : float
        The residual standard error, and the weighted residual sum of squares.
    is_exact : bool
        Whether the residuals are zero but for rounding.
    algorithm : str
        As given to `nls`.
    trace : DataFrame
        A row for each iteration of the search that succeeded: `.rss`, the relative offset
        `.offset`, and the parameters.
    iterations, restarts : int
        The number of steps in that search, and the number of searches that came before it.

    Notes
    -----
    These are the figures of R's `summary.nls`. As in R, `confint` profiles the sum of squares. The
    bands of `predict` are by the delta method.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.nls("dist ~ a * speed^b", rd.datasets.load("cars"), start={"a": 1, "b": 1})
    >>> round(fit.sigma, 2)
    15.06
    >>> fit.confint("b").round(2).to_numpy().tolist()
    [[1.17, 1.97]]
    """

    model: NonlinearModel
    deviance: float
    sigma: float
    inverse_triangle: Floats
    is_exact: bool
    algorithm: str
    restarts: int
    _path: Floats

    taken_as_known: ClassVar[str] = "the tangent plane at the estimates"

    @property
    def linearisation(self) -> Linearisation:
        """The tangent plane."""
        theta = self.coef.to_numpy()

        @np.errstate(all="ignore")
        def value(rows: NewRows) -> Floats:
            return self.model.curve_on(rows).values(theta) if len(rows.rows) else np.empty(0)

        @np.errstate(all="ignore")
        def design(rows: NewRows) -> Floats:
            jacobian = np.full((len(rows.rows), len(theta)), np.nan)
            if len(defined := np.flatnonzero(np.isfinite(value(rows)))):
                jacobian[defined] = self.model.curve_on(rows.part(defined)).jacobian(theta)
            return jacobian @ self.inverse_triangle

        def warn_if_undefined(rows: NewRows) -> None:
            if len(undefined := rows.frame.index[rows.rows[~np.isfinite(value(rows))]]):
                warn(f"The curve is not finite in row(s) {listing(undefined, 5)}.")

        return Linearisation(
            predictor=Effect(value, design),
            coef_root=self.inverse_triangle,
            weights=self.response.weights,
            dispersion=self.sigma**2,
            is_exact=self.is_exact,
            is_row_by_row=False,
            check_new_rows=warn_if_undefined,
        )

    @property
    def weights(self) -> pd.Series | None:
        return None if self.model.weights is None else self.model.series(self.response.weights)

    @property
    def trace(self) -> pd.DataFrame:
        return trace_table(self._path, self.model.parameters)

    @property
    def iterations(self) -> int:
        return len(self._path) - 1

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates."""
        root = self.inverse_triangle / column_lengths(self.inverse_triangle.T)[:, None]
        return pd.DataFrame(root @ root.T, self.coef.index, self.coef.index)

    def delta_se(self, gradients: Floats) -> Floats:
        """Standard errors of functions of the parameters, by the delta method.

        Parameters
        ----------
        gradients : array
            A row for each function, with its derivative by each parameter.
        """
        moved = gradients @ self.inverse_triangle
        return self.sigma * np.asarray(np.hypot.reduce(moved, axis=-1, initial=0.0))

    @np.errstate(all="ignore")
    def linearised(self, weights: pd.Series | None) -> Iterate:
        """The least-squares problem under `weights`, linearised at the estimates."""
        problem = self.model.problem(None if weights is None else weights.to_numpy())
        point = problem.at(self.coef.to_numpy())
        assert point is not None
        return point

    def confint(
        self,
        parm: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        method: str = "profile",
        vcov: Vcov = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the parameters, as R's `confint`.

        Parameters
        ----------
        parm : str or sequence of str, optional
            The parameters; by default all.
        level : float, default 0.95
            The confidence level.
        method : {"profile", "wald"}
            A profile limit is infinite where the data set none, and stops at a bound.
        vcov : matrix, function or str, optional
            A covariance, as in `tidy`. No profile can use one, so it gives Wald intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with its lower and upper limit.
        """
        check_choice("method", method, ("profile", "wald"))
        known = list(self.coef.index)
        names = known if parm is None else list(parm) if np.ndim(parm) else [parm]
        if unknown := [name for name in names if name not in known]:
            hint = did_you_mean(str(unknown[0]), known)
            raise InputError(f"parm={unknown[0]!r} is not a parameter. {hint}")
        if method == "wald" or vcov is not None or self.is_exact:
            return super().confint(level=level, vcov=vcov).loc[names]
        tail = (1 - check_level("level", level)) / 2
        rise = (self.sigma * special.stdtrit(self.df_residual, tail)) ** 2
        optimum = self.linearised(self.weights)
        try:
            lower, upper = (
                pd.Series(
                    [profile_limit(optimum, known.index(n), side, rise) for n in names], names
                )
                for side in (-1, 1)
            )
        except LowerMinimumError as found:
            raise ConvergenceError(
                "The fit is only a local optimum: profiling found a lower sum of squares at "
                f"{assignments(known, found.theta)}. Start nls() there, or use method='wald'."
            ) from None
        table = interval_table(lower, upper, level)
        if len(open_ended := table.index[np.isinf(table).any(axis=1)]):
            warn(f"The data do not limit {listing(open_ended)} on both sides at this level.")
        if len(lost := table.index[table.isna().any(axis=1)]):
            warn(
                f"The profile of {listing(lost)} could not be followed to a limit, so that is NaN."
            )
        return table

    def weights_of_new_rows(
        self, rows: NewRows, mean: Floats, weights: Weights, *, are_fitted_rows: bool
    ) -> Floats:
        """Under a rule such as "1/y" they follow from the predictions."""
        if weights is None and (rule := self.model.weight_rule):
            return positive_means(mean, rows.frame.index) ** -WEIGHT_RULES[rule]
        return super().weights_of_new_rows(rows, mean, weights, are_fitted_rows=are_fitted_rows)

    def _updated_formula(self, change: FormulaLike) -> Formula:
        """A curve is arithmetic, so nothing is simplified."""
        if self.model.formula is None:
            raise InputError("The curve is a Python function, so it has no formula to change.")
        return with_dots_replaced(self.model.formula, parse_formula(change))

    def glance(self) -> pd.DataFrame:
        table = self._glance_at("sigma", "log_lik", "aic", "bic", "deviance", "df_residual")
        return table.assign(iterations=self.iterations)

    def _summary_lines(self) -> list[str]:
        rule = self.model.weight_rule
        restarts = f" (after {self.restarts} restart(s))" if self.restarts else ""
        offset = "rounding" if self.is_exact else format_number(self.trace[".offset"].iloc[-1])
        return [
            f"Formula: {self.formula}",
            *([] if self.weights is None else [f"Weights: {rule or 'as given'}"]),
            "",
            "Parameters:",
            format_coefficients(self.tidy()),
            "",
            f"Residual standard error: {format_number(self.sigma)} on {self.df_residual} "
            "degrees of freedom",
            *self._row_lines(),
            "",
            f"Number of iterations to convergence: {self.iterations}{restarts}",
            f"Achieved convergence tolerance: {offset}",
        ]
