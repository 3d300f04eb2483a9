"""What the fits of glm and gam share: a family, a deviance, and the kinds of residual."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pyrdiag.errors import InputError, check_choice
from pyrdiag.formula import Model, NewRows
from pyrdiag.formula.syntax import Name
from pyrdiag.linear.response import OFFSET_COLUMN, Response
from pyrdiag.numerics.families import Family
from pyrdiag.numerics.irls import irls
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Fit

RESIDUAL_TYPES = ("deviance", "pearson", "working", "response")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GeneralisedFit(Fit):
    """`fitted` are the means, and `residuals` the deviance residuals."""

    model: Model
    family: Family
    response: Response
    linear_predictors: pd.Series
    deviance: float
    iterations: int
    is_separated: bool = False

    @abstractmethod
    def refit(self, y: Any) -> Self:
        """The same model fitted to other values of `response.y`, which need not be whole."""

    @property
    @abstractmethod
    def df_log_lik(self) -> float:
        """The parameters that AIC and BIC count."""

    @property
    def n(self) -> int:
        return self.response.n

    @property
    def is_exact(self) -> bool:
        return is_exact(self.response, self.fitted.to_numpy())

    @property
    def has_known_scale(self) -> bool:
        return self.family.has_known_scale

    @property
    def _wald_df(self) -> float:
        return math.inf if self.has_known_scale else self.df_residual

    @property
    def y(self) -> pd.Series:
        """The response as it was fitted: for the binomial family, proportions."""
        return self.model.series(self.response.y)

    @property
    def prior_weights(self) -> pd.Series:
        return self.model.series(self.response.weights)

    @property
    def df_null(self) -> int:
        return self.n - self.model.spec.terms.intercept

    @cached_property
    def null_deviance(self) -> float:
        """The deviance with only the offset and, if the model has one, the intercept."""
        family, offset = self.family, self.model.offset
        y, weights = self.response.y, self.response.weights
        if not self.model.spec.terms.intercept:
            with np.errstate(all="ignore"):
                mu = family.link.inverse(np.zeros(len(y)) if offset is None else offset)
                return family.deviance(y, mu, weights)
        if offset is None:
            return deviance_of_mean(family, self.response)

        def step(z: Floats, w: Floats) -> tuple[Floats, Floats]:
            level = np.average(z, weights=w)
            return np.array([level]), np.full(len(z), level)

        options: dict[str, Any] = {"start_mu": self.fitted.to_numpy(), "epsilon": 1e-12, "floor": 0}
        return irls(family, y, step, weights=weights, offset=offset, **options).deviance

    @cached_property
    def log_lik(self) -> float:
        response = self.response
        return self.family.log_lik(
            response.y, self.fitted.to_numpy(), response.weights, response.trials
        )

    @property
    def aic(self) -> float:
        return 2 * self.df_log_lik - 2 * self.log_lik

    @property
    def bic(self) -> float:
        return math.log(self.n) * self.df_log_lik - 2 * self.log_lik

    def resid(self, type: str = "deviance") -> pd.Series:
        """The "deviance", "pearson", "working" or "response" residuals."""
        if check_choice("type", type, RESIDUAL_TYPES) == "deviance":
            return self.residuals
        mu = self.fitted.to_numpy()
        residuals = self.response.y - mu
        if type == "pearson":
            residuals *= np.sqrt(self.response.weights / self.family.variance(mu))
        elif type == "working":
            residuals /= self.family.link.slope(self.linear_predictors.to_numpy())
        return self.model.series(residuals)

    def _rows_for(self, newdata: Any) -> NewRows:
        model = self.model
        if newdata is None:
            return NewRows(self.data, np.arange(model.n), model.x, model.offset, model.values)
        try:
            return model.spec.new_rows(newdata)
        except InputError as error:
            if Name(OFFSET_COLUMN) in model.spec.states and OFFSET_COLUMN in str(error):
                raise InputError(
                    f"The fit's offset was an array, so newdata needs a column {OFFSET_COLUMN!r}."
                ) from None
            raise

    def _prediction(
        self, new: NewRows, linear: Floats, se: Floats | None, type: str
    ) -> pd.Series | pd.DataFrame:
        """`linear` lacks the offset; it and `se` are on the scale of the link."""
        fit = linear if new.offset is None else linear + new.offset
        if type == "response":
            link = self.family.link
            with np.errstate(all="ignore"):
                fit, se = link.inverse(fit), None if se is None else se * np.abs(link.slope(fit))
        if se is None:
            return pd.Series(new.spread(fit), new.frame.index)
        return pd.DataFrame({"fit": new.spread(fit), "se_fit": new.spread(se)}, new.frame.index)


def row_fields(
    model: Model, family: Family, response: Response, eta: Floats, mu: Floats
) -> dict[str, Any]:
    """The fields of a GeneralisedFit that follow from its linear predictor and means."""
    residuals = deviance_residuals(family, response, mu)
    return {
        "formula": str(model.formula),
        "data": model.data,
        "n_dropped": model.n_dropped,
        "model": model,
        "family": family,
        "response": response,
        "linear_predictors": model.series(eta),
        "fitted": model.series(mu),
        "residuals": model.series(residuals),
        "deviance": float(residuals @ residuals),
    }


def term_prediction(
    new: NewRows, terms: dict[str, tuple[Floats, Floats]], se_fit: bool
) -> pd.DataFrame:
    """A column for each term. With `se_fit` there are two such blocks, "fit" and "se_fit"."""

    def block(place: int) -> pd.DataFrame:
        columns = {label: new.spread(pair[place]) for label, pair in terms.items()}
        return pd.DataFrame(columns, new.frame.index)

    return pd.concat({"fit": block(0), "se_fit": block(1)}, axis=1) if se_fit else block(0)


def deviance_residuals(family: Family, response: Response, mu: Floats) -> Floats:
    raw = response.y - mu
    if family.power == 0:
        return raw * np.sqrt(response.weights)
    each = np.maximum(response.weights * family.unit_deviance(response.y, mu), 0)
    return np.copysign(np.sqrt(each), raw)


def deviance_of_mean(family: Family, response: Response) -> float:
    y, weights = response.y, response.weights
    mean = np.full(len(y), np.average(y, weights=weights))
    if not np.ptp(y[weights > 0]) or not family.is_valid(mean):
        return 0.0
    return float(np.sum(deviance_residuals(family, response, mean) ** 2))


def is_exact(response: Response, mu: Floats) -> bool:
    """Is nothing but rounding left over?"""
    used = response.weights > 0
    y = response.y[used]
    return bool(np.abs(y - mu[used]).max() <= 1e-10 * np.ptp(y) + 1e-13 * np.abs(y).max())


def edge_sides(family: Family, y: Floats) -> Floats:
    """-1 where y is at the bottom of the family's range, 1 at the top, and 0 elsewhere."""
    sides = np.zeros(len(y)) if family.power == 0 else -1.0 * (y <= 0)
    return np.asarray(sides + (y >= 1) if family.power is None else sides, dtype=float)
