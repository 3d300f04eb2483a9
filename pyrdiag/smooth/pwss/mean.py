"""The fitted mean at one phi: its smooths, residuals, bands and predictions."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.data.frames import numeric_vector
from pyrdiag.errors import (
    InputError,
    check_flag,
    check_interval,
    check_level,
    did_you_mean,
    listing,
    warn,
)
from pyrdiag.formula import Model, NewRows
from pyrdiag.linear.lm import noise_of_new_rows
from pyrdiag.numerics.penalised import reduce_rows, solve_penalised
from pyrdiag.numerics.power_fit import PowerFit, leverages
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Fit
from pyrdiag.smooth.pwss.design import Design, Smooth

_BAND_POINTS = 200


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class WeightedMean(Fit):
    """Var(y) = sigma^2 (mu / centre)^(2 - 2 phi) / prior weight, with mu additive.

    Standard errors and bands are Bayesian, and take phi and `lam` as known.
    """

    phi: float
    sigma: float
    design: Design
    solution: PowerFit

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def n(self) -> int:
        """The rows that count: those of weight zero do not."""
        return len(self.design.rows)

    @property
    def centre(self) -> float:
        """The geometric mean of the response."""
        return self.design.centre

    @property
    def log_lik(self) -> float:
        """The marginal (restricted) log-likelihood."""
        return self.solution.log_lik

    @property
    def lam(self) -> pd.Series:
        """The smoothing parameters, for x scaled to [0, 1] and prior weights of mean 1."""
        return self._by_smooth(self.design.problem.lam(self.solution.theta))

    @property
    def knots(self) -> dict[str, Floats]:
        return {smooth.label: smooth.spline.breaks.copy() for smooth in self.design.smooths}

    @cached_property
    def edf(self) -> pd.Series:
        """Sakamoto's degrees of freedom: the trace of each term's own smoother, less 1."""
        problem, traces = self.design.problem, []
        for smooth, lam in zip(self.design.smooths, self.lam, strict=True):
            basis = smooth.spline.columns(smooth.x(self.model.values)[self.design.rows])
            x = np.column_stack([np.ones(self.n), basis])
            penalty = (np.arange(x.shape[1]) >= smooth.spline.order).astype(float)
            rows = reduce_rows(x, problem.y, self.solution.weights, qr=True)
            traces.append(solve_penalised(rows, penalty[None], np.array([lam])).edf.sum() - 1)
        return self._by_smooth(traces)

    @property
    def edf_joint(self) -> pd.Series:
        """Each smooth's share of the whole fit's degrees of freedom, as mgcv counts them."""
        each, free = self.solution.solution.edf, self.design.linear.kept
        return self._by_smooth(
            [
                each[s.rough].sum()
                + ((s.polynomial.start <= free) & (free < s.polynomial.stop)).sum()
                for s in self.design.smooths
            ]
        )

    def _by_smooth(self, values: Any) -> pd.Series:
        return pd.Series(values, [smooth.label for smooth in self.design.smooths], dtype=float)

    @property
    def weights(self) -> pd.Series:
        """The final weights: the prior ones times (mu / centre)^(2 phi - 2)."""
        return self._on_all_rows(self.solution.weights * self.design.mean_weight, 0.0)

    @cached_property
    def hat(self) -> pd.Series:
        return self._on_all_rows(leverages(self.design.problem, self.solution), 0.0)

    @property
    def rstandard(self) -> pd.Series:
        """sqrt(weights) residuals / (sigma sqrt(1 - hat)); NaN at weight 0 and at leverage 1."""
        weights, room = self.weights.to_numpy(), 1 - self.hat.to_numpy()
        ratio = weights / np.where((weights > 0) & (room > 1e-10), room, np.nan)
        return self.residuals * np.sqrt(ratio) / self.sigma

    def _on_all_rows(self, values: Floats, filler: float) -> pd.Series:
        spread = np.full(self.model.n, filler)
        spread[self.design.rows] = values
        return self.model.series(spread)

    @property
    def sd_ratio(self) -> float:
        """The largest standard deviation that phi implies at the fitted means, over the least."""
        powered = self.solution.weights / self.design.problem.prior
        return math.sqrt(powered.max() / powered.min())

    def vcov(self) -> pd.DataFrame:
        root = self._errors(self.design.to_given()[0][self.design.parametric])
        root[self.coef.isna().to_numpy()] = np.nan
        return pd.DataFrame(root @ root.T, self.coef.index, self.coef.index)

    def _errors(self, rows: Floats) -> Floats:
        """A root of the covariance of rows @ (the model's coefficients)."""
        scale = math.sqrt(self.solution.rss / self.design.problem.df)
        return scale * (rows @ self.solution.solution.inverse_factor)

    def _quantile(self, level: float) -> float:
        return float(-special.stdtrit(self.df_residual, (1 - check_level("level", level)) / 2))

    def band(self, term: str, x: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """One centred smooth with its pointwise Bayesian band: x, fit, se_fit, lwr and upr.

        `term` is a label such as "s(Wind)". By default x is a grid over the data's range.
        """
        smooth, design = self._smooth(term), self.design
        grid = np.linspace(smooth.spline.breaks[0], smooth.spline.breaks[-1], _BAND_POINTS)
        x = grid if x is None else numeric_vector(np.atleast_1d(x), "x")
        basis, degree = smooth.spline.columns(x), smooth.spline.order - 1
        change, base = design.to_given()
        rows = basis[:, :degree] @ change[smooth.polynomial]
        rows[:, smooth.rough] = design.centre * basis[:, degree:]
        fit = rows @ self.solution.solution.coef + basis[:, :degree] @ base[smooth.polynomial]
        se = np.hypot.reduce(self._errors(rows), axis=1)
        margin = self._quantile(level) * se
        return pd.DataFrame(
            {"x": x, "fit": fit, "se_fit": se, "lwr": fit - margin, "upr": fit + margin}
        )

    def _smooth(self, term: str) -> Smooth:
        smooths = {smooth.label: smooth for smooth in self.design.smooths}
        for label in (str(term), f"s({term})"):
            if label in smooths:
                return smooths[label]
        hint = did_you_mean(str(term), smooths) if smooths else "It has no s() terms."
        raise InputError(f"term={term!r} is not a smooth of this fit. {hint}")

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

        `interval` is "confidence" or "prediction". A prediction interval follows the variance at
        the predicted mean, and the new rows' prior `weights`.
        """
        check_interval(interval, weights)
        quantile, model = self._quantile(level), self.model
        if newdata is None:
            new = NewRows(self.data, np.arange(model.n), model.x, model.offset, model.values)
        else:
            new = model.spec.new_rows(newdata)
        x, rest = self.design.columns(model if newdata is None else new)
        mean = new.spread(rest + self.centre * (x @ self.solution.solution.coef))
        if not check_flag("se_fit", se_fit) and interval == "none":
            return pd.Series(mean, new.frame.index)
        se = new.spread(self.centre * np.linalg.norm(self._errors(x), axis=1))
        table, spread = pd.DataFrame({"fit": mean}, new.frame.index), se
        if interval == "prediction":
            prior = noise_of_new_rows(self.model, new, weights, newdata is None)
            spread = np.hypot(se, self._deviation(mean, new.frame.index) * np.sqrt(prior))
        if interval != "none":
            table["lwr"], table["upr"] = mean - quantile * spread, mean + quantile * spread
        if se_fit:
            table["se_fit"] = se
        return table

    def _deviation(self, mean: Floats, labels: pd.Index) -> Floats | float:
        """The standard deviation of a response of prior weight 1 with this mean."""
        if self.phi == 1:
            return self.sigma
        if (outside := mean <= 0).any():
            warn(
                f"The predicted mean is not positive in row(s) {listing(labels[outside], 5)}, "
                "where the model has no variance and so no prediction interval."
            )
        with np.errstate(over="ignore"):
            return self.sigma * (np.where(outside, np.nan, mean) / self.centre) ** (1 - self.phi)

    @property
    def smooths(self) -> pd.DataFrame:
        """One row for each smooth: edf, edf_joint, lam, and the number of knots."""
        counts = self._by_smooth([len(knots) for knots in self.knots.values()]).astype(int)
        columns = {"edf": self.edf, "edf_joint": self.edf_joint, "lam": self.lam, "knots": counts}
        return pd.DataFrame(columns).rename_axis("term")

    def augment(self) -> pd.DataFrame:
        added = {".weights": self.weights, ".hat": self.hat, ".std_resid": self.rstandard}
        return super().augment().assign(**{name: v.to_numpy() for name, v in added.items()})
