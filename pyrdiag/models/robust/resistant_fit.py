"""The result of `lqs`."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pyrdiag.core.contract import Linearisation
from pyrdiag.core.sandwich.reading import Vcov
from pyrdiag.data.types import Data, Weights
from pyrdiag.errors import InputError
from pyrdiag.models.robust.downweighting import DownweightingFit
from pyrdiag.results.printing import format_column, format_table

_NAMES = {
    "lts": "Least trimmed squares",
    "lqs": "Least quantile of squares",
    "lms": "Least median of squares",
    "S": "S-estimate",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ResistantFit(DownweightingFit):
    """A resistant linear model, from `lqs`. It is a `Fit` without standard errors or likelihood.

    Attributes
    ----------
    coef : Series
        The estimates; NaN where aliased.
    se, log_lik, aic, bic
        NaN. `vcov`, `confint` and the intervals of `predict` raise an InputError.
    crit : float
        The value of what `method` minimises.
    scale : tuple of float
        R's estimates of the errors' deviation. The first follows from `crit`. The second, which
        "S" lacks, is that of the residuals within 2.5 times the first.
    sigma : float
        The last element of `scale`.
    robustness_weights : Series
        1 for a row whose residual is within 2.5 times the first `scale`, and 0 for the others. For
        "S" they are the biweights.
    hat : array
        The leverages under those weights.
    method : str
        As it was given.
    quantile : int or None
        How many of the smallest residuals the criterion looks at. None for "S".
    is_exact : bool
        Whether so many rows are fitted exactly that the scale is zero.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lqs("mpg ~ wt + hp", rd.datasets.load("mtcars"))
    >>> fit.quantile, round(fit.crit, 3), [round(each, 3) for each in fit.scale]
    (18, 10.279, [1.756, 1.761])
    """

    crit: float
    scale: tuple[float, ...]
    quantile: int | None

    @property
    def sigma(self) -> float:
        return self.scale[0] if math.isnan(self.scale[-1]) else self.scale[-1]

    @property
    def linearisation(self) -> Linearisation:
        return self._linearised(1.0)

    @cached_property
    def _log_lik(self) -> float:
        return math.nan

    def _no_errors(self, wanted: str) -> InputError:
        return InputError(
            f"A fit of lqs has no standard errors, and so no {wanted}. Use rlm() with "
            'method="MM", which resists as many outliers.'
        )

    def vcov(self) -> pd.DataFrame:
        """Refused, since these estimates have no standard errors."""
        raise self._no_errors("covariance")

    def confint(self, *, level: float = 0.95, vcov: Vcov = None) -> pd.DataFrame:
        """Refused, since these estimates have no standard errors."""
        raise self._no_errors("confidence intervals")

    def predict(
        self,
        newdata: Data | None = None,
        *,
        type: str = "link",
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        weights: Weights = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict as any `Fit` does, but without `se_fit` or `interval`."""
        if se_fit or interval != "none":
            raise self._no_errors("se_fit" if se_fit else f"interval={interval!r}")
        return super().predict(newdata, type=type, se_fit=se_fit, level=level, weights=weights)

    def tidy(
        self, *, conf_int: bool = False, conf_level: float = 0.95, vcov: Vcov = None
    ) -> pd.DataFrame:
        """The terms and their estimates."""
        if conf_int or vcov is not None:
            raise self._no_errors("confidence intervals" if conf_int else "use for vcov")
        return pd.DataFrame({"term": self.coef.index, "estimate": self.coef.to_numpy()})

    def glance(self) -> pd.DataFrame:
        return self._glance_at("sigma", "crit")

    def _summary_lines(self) -> list[str]:
        covered = f", on {self.quantile} of {self.n} rows" if self.quantile else ""
        return [
            "Call:",
            f"lqs(formula = {self.formula})",
            f"{_NAMES[self.method]}{covered}",
            "",
            "Coefficients:",
            format_table(self.coef.index, {"Value": format_column(self.coef)}),
            "",
            f"Scale estimates {' '.join(format_column(self.scale))}",
            *self._row_lines(),
        ]
