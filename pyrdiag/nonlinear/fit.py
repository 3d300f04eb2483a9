"""A fitted curve: its intervals, predictions and printout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.data.frames import as_frame, check_weights, column_or_vector, numeric_vector
from pyrdiag.errors import (
    ConvergenceError,
    InputError,
    check_choice,
    check_flag,
    check_interval,
    check_level,
    did_you_mean,
    listing,
    warn,
)
from pyrdiag.nonlinear.model import WEIGHT_RULES, CurveModel, complete_in
from pyrdiag.numerics.curve_problem import Point
from pyrdiag.numerics.curve_profile import LowerMinimumError, profile_limit
from pyrdiag.numerics.types import Bools, Floats
from pyrdiag.results import Fit, interval_table
from pyrdiag.results.printing import format_coefficients, format_dropped, format_number


def assignments(names: Sequence[str], theta: Floats) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, theta, strict=True))


def trace_table(path: Floats, names: Sequence[str]) -> pd.DataFrame:
    """A dot, as in broom, keeps the added columns apart from parameters such as `offset`."""
    return pd.DataFrame(path, columns=[".rss", ".offset", *names]).rename_axis("iteration")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NonlinearFit(Fit):
    """A curve at its least-squares optimum.

    `deviance` is the weighted residual sum of squares, and `weights` are the final ones. `trace`
    has a row for each iteration of the search that succeeded, after `restarts` that did not.
    """

    model: CurveModel
    weights: pd.Series | None
    deviance: float
    sigma: float
    inverse_triangle: Floats
    is_exact: bool
    algorithm: str
    trace: pd.DataFrame
    restarts: int

    @property
    def n(self) -> int:
        """The rows that count, as R's `nobs`: those of weight zero do not."""
        return int(self.df_residual) + len(self.coef)

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1

    @property
    def log_lik(self) -> float:
        if self.deviance == 0:
            return math.inf
        logs = 0.0 if self.weights is None else np.log(self.weights[self.weights > 0]).sum()
        return float(logs - self.n * (1 + math.log(2 * math.pi * self.deviance / self.n))) / 2

    @property
    def aic(self) -> float:
        return 2 * (len(self.coef) + 1 - self.log_lik)

    @property
    def bic(self) -> float:
        return math.log(self.n) * (len(self.coef) + 1) - 2 * self.log_lik

    def vcov(self) -> pd.DataFrame:
        return self._cross_products(self.sigma * self.inverse_triangle)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the estimates."""
        lengths = np.hypot.reduce(self.inverse_triangle, axis=1, initial=0.0)
        return self._cross_products(self.inverse_triangle / lengths[:, None])

    def _cross_products(self, root: Floats) -> pd.DataFrame:
        return pd.DataFrame(root @ root.T, self.coef.index, self.coef.index)

    def delta_se(self, gradients: Floats) -> Floats:
        """Standard errors of functions of the parameters, from their gradients as rows."""
        moved = gradients @ self.inverse_triangle
        return self.sigma * np.asarray(np.hypot.reduce(moved, axis=-1, initial=0.0))

    @np.errstate(all="ignore")
    def linearised(self, weights: pd.Series | None) -> Point:
        """The problem under `weights`, at the estimates."""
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
    ) -> pd.DataFrame:
        """Intervals for the parameters `parm`, by default all; `method` is "profile" or "wald".

        A profile limit is infinite where the data set none, and stops at a bound.
        """
        check_choice("method", method, ("profile", "wald"))
        known = list(self.coef.index)
        names = known if parm is None else list(parm) if np.ndim(parm) else [parm]
        if unknown := [name for name in names if name not in known]:
            hint = did_you_mean(str(unknown[0]), known)
            raise InputError(f"parm={unknown[0]!r} is not a parameter. {hint}")
        if method == "wald" or self.is_exact:
            return super().confint(level=level).loc[names]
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

        `interval` is "confidence" or "prediction", both by the delta method. `weights` are those
        of the new rows; under a rule such as "1/y" they follow from the predictions.
        """
        check_interval(interval, weights)
        quantile = -special.stdtrit(self.df_residual, (1 - check_level("level", level)) / 2)
        frame = self.data if newdata is None else as_frame(newdata, "newdata")
        wants_table = check_flag("se_fit", se_fit) or interval != "none"
        complete = complete_in(frame, self.model.predictors)
        mean, error = self.evaluate(frame, complete, wants_table)
        if len(undefined := frame.index[complete & ~np.isfinite(mean)]):
            warn(f"The curve is not finite in row(s) {listing(undefined, 5)}.")
        if not wants_table:
            return pd.Series(mean, frame.index)
        table = pd.DataFrame({"fit": mean}, frame.index)
        if interval != "none":
            spread = error
            if interval == "prediction":
                noise = self._noise(frame, mean, weights, newdata is None)
                spread = np.hypot(error, self.sigma * np.sqrt(noise))
            table["lwr"], table["upr"] = mean - quantile * spread, mean + quantile * spread
        if se_fit:
            table["se_fit"] = error
        return table

    @np.errstate(all="ignore")
    def evaluate(self, frame: pd.DataFrame, rows: Bools, with_errors: bool) -> Floats:
        """The curve and its standard error as two rows, with NaN but in the frame's `rows`."""
        found = np.full((2, len(frame)), np.nan)
        if rows.any():
            curve = self.model.curve.on(frame.loc[rows, list(self.model.predictors)])
            found[0, rows] = curve.values(self.coef.to_numpy())
            defined = np.isfinite(found[0])
            if with_errors and not defined[rows].all():
                found[1] = self.evaluate(frame, defined, True)[1]
            elif with_errors:
                found[1, rows] = self.delta_se(curve.slopes(self.coef.to_numpy()))
        return found

    def _noise(self, frame: pd.DataFrame, mean: Floats, weights: Any, is_own: bool) -> Any:
        """The variance of new responses, in units of sigma squared."""
        if weights is not None:
            if np.ndim(weights) == 0 and not isinstance(weights, str):
                weights = np.full(len(frame), weights)
            values = numeric_vector(column_or_vector(weights, frame, "weights"), "weights")
            check_weights(values, frame.index)
            return np.divide(1, values, np.full(len(values), np.inf), where=values > 0)
        if rule := self.model.weight_rule:
            if len(negative := frame.index[mean <= 0]):
                warn(
                    f"Weights {rule} give no variance in row(s) {listing(negative, 5)}, where the "
                    "curve is not positive."
                )
            return np.where(mean > 0, mean, np.nan) ** WEIGHT_RULES[rule]
        if self.weights is not None and is_own:
            return self._noise(frame, mean, self.weights.to_numpy(), is_own)
        if self.weights is not None:
            warn("The fit is weighted, but the new rows have no weights; each is taken as 1.")
        return 1.0

    def glance(self) -> pd.DataFrame:
        names = ("sigma", "log_lik", "aic", "bic", "deviance", "df_residual")
        row = {name: getattr(self, name) for name in names}
        return pd.DataFrame([row | {"nobs": self.n, "iterations": self.iterations}])

    def _summary_lines(self) -> list[str]:
        rule, unweighted = self.model.weight_rule, len(self.fitted) - self.n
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
            *format_dropped(self.n_dropped),
            *([f"  ({unweighted} of the rows have weight zero)"] if unweighted else []),
            "",
            f"Number of iterations to convergence: {self.iterations}{restarts}",
            f"Achieved convergence tolerance: {offset}",
        ]
