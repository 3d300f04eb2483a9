"""The result of `rlm`, and its standard errors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pyrdiag.core.contract import Linearisation
from pyrdiag.data.types import Weights
from pyrdiag.errors import check_choice, check_flag
from pyrdiag.formula import NewRows
from pyrdiag.models.robust.downweighting import DownweightingFit
from pyrdiag.models.robust.m_errors import COVARIANCES
from pyrdiag.models.robust.psi import Psi
from pyrdiag.numerics.types import Floats
from pyrdiag.results.printing import (
    format_cells,
    format_column,
    format_number,
    format_quartiles,
    format_table,
    printable,
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RobustFit(DownweightingFit):
    """A robust linear model, from `rlm`. It has all that a `Fit` has.

    Attributes
    ----------
    coef, se : Series
        The estimates, and the standard errors of R's `summary`; NaN where aliased.
    s, sigma : float
        The robust scale of the errors, under R's name and broom's.
    stddev : float
        The scale that the standard errors use. R's summary has it under this name.
    robustness_weights : Series
        From 1 for a row that is fully trusted to 0 for one that is rejected.
    w : Series
        R's weights of the last step: the same, times any case weights.
    weights : Series or None
        The prior weights.
    wresid : Series
        The residuals, times their root weights if those are inverse variances.
    psi : object
        `psi(u)`, `psi.derivative(u)` and `psi.weight(u)`, which belong at `u = wresid / s`.
    hat : array
        The leverages under the robustness weights, as R's `hatvalues`.
    deviance, log_lik, aic, bic : float
        These assume normal errors at the robust estimates, as in R. Outliers count in full, and the
        fit does not optimise them, so they cannot choose between robust fits.
    method, wt_method, cov : str
        As they were given.
    converged, iterations : bool, int
        How the iteration ended.
    is_exact : bool
        Whether so many rows are fitted exactly that the scale is zero.

    Notes
    -----
    Tests and intervals use the normal distribution, as R's `coeftest` and `confint.default` do.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.rlm("mpg ~ wt + hp", rd.datasets.load("mtcars"))
    >>> round(fit.s, 3), fit.robustness_weights.idxmin()
    (2.006, 'Toyota Corolla')
    """

    psi: Psi
    s: float
    stddev: float
    wt_method: str
    cov: str
    converged: bool
    iterations: int
    _weighted_root: Floats

    @property
    def sigma(self) -> float:
        return self.s

    @property
    def has_known_scale(self) -> bool:
        return True

    @property
    def linearisation(self) -> Linearisation:
        ratio = math.nan if self.is_exact else self.stddev / self.s
        linear = self._linearised(ratio)
        if self.cov == "XtX":
            return linear
        return replace(linear, spread=ratio * np.linalg.solve(self._root, self._weighted_root))

    @property
    def weights(self) -> pd.Series | None:
        return None if self.model.weights is None else self.model.series(self.model.weights)

    @property
    def w(self) -> pd.Series:
        return self.model.series(self._on_all_rows(self._trust * self._counts))

    @property
    def wresid(self) -> pd.Series:
        return self.residuals * np.sqrt(self.response.weights)

    @property
    def deviance(self) -> float:
        squares = np.square(self.residuals.to_numpy())
        return float(squares.sum() if self.model.weights is None else squares @ self.model.weights)

    @property
    def df_log_lik(self) -> float:
        return self.rank + 1

    @cached_property
    def _log_lik(self) -> float:
        weights = self.response.weights if self.model.weights is None else self.model.weights
        return self.family.log_lik(self.residuals.to_numpy(), 0 * weights, weights, weights)

    def weights_of_new_rows(
        self, rows: NewRows, mean: Floats, weights: Weights, *, are_fitted_rows: bool
    ) -> Floats:
        if weights is None and self.wt_method == "case":
            return np.ones(len(mean))
        return super().weights_of_new_rows(rows, mean, weights, are_fitted_rows=are_fitted_rows)

    def vcov(self, *, method: str | None = None) -> pd.DataFrame:
        """The covariance of `coef`, as in R's `summary`; NaN where aliased.

        With "XtWX" the rows count by their robustness weights, so that rejected rows of high
        leverage do not make the estimates look precise. By default the method is the fit's `cov`.
        """
        method = check_choice("method", self.cov if method is None else method, COVARIANCES)
        if method == self.cov:
            return super().vcov()
        root = self.stddev * self._coef_root(self._root if method == "XtX" else self._weighted_root)
        return pd.DataFrame(root @ root.T, self.coef.index, self.coef.index)

    def glance(self) -> pd.DataFrame:
        return self._glance_at("sigma", "converged", "log_lik", "aic", "bic", "deviance")

    def summary(self, *, method: str | None = None, correlation: bool = False) -> str:
        """The printout. `method` is that of `vcov`; `correlation` adds that of the estimates."""
        covariance = self.vcov(method=method)
        lines = self._lines(np.sqrt(np.diag(covariance)))
        if check_flag("correlation", correlation):
            lines += ["", "Correlation of Coefficients:", _format_correlations(covariance)]
        return printable("\n".join(lines + [f"Note: {n}" for n in self.notes]), keep_lines=True)

    def _summary_lines(self) -> list[str]:
        return self._lines(self.se.to_numpy())

    def _lines(self, se: Floats) -> list[str]:
        coef, count = self.coef.to_numpy(), len(se)
        together = format_column([*coef, *se])
        table = {
            "Value": together[:count],
            "Std. Error": together[count:],
            "t value": ["NA" if math.isnan(t) else f"{t:.4f}" for t in coef / se],
        }
        aliased = count - self.rank
        constants = ", ".join(f"{name} = {value:g}" for name, value in self.psi.constants.items())
        return [
            "Call:",
            f"rlm(formula = {self.formula})",
            f"{self.method}-estimate with {self.psi.name} ({constants})",
            "",
            "Residuals:" if (self.response.weights == 1).all() else "Weighted Residuals:",
            format_quartiles(self.wresid),
            "",
            "Coefficients:" + bool(aliased) * f" ({aliased} not defined because of singularities)",
            format_table(self.coef.index, table),
            "",
            f"Residual standard error: {format_number(self.s)} on {self.df_residual:.7g} degrees "
            "of freedom",
            *self._row_lines(),
        ]


def _format_correlations(covariance: pd.DataFrame) -> str:
    """The lower triangle."""
    se = np.sqrt(np.diag(covariance))
    lower = (covariance / np.outer(se, se)).where(np.tri(len(se), k=-1, dtype=bool)).iloc[1:, :-1]
    return format_table(lower.index, format_cells(lower.round(4), missing=""))
