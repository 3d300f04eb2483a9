"""A fitted smoothing spline."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.fit import Fit, as_fit
from pyrdiag.core.least_squares import gaussian_fields
from pyrdiag.core.updating import Origin
from pyrdiag.data.frames import (
    as_frame,
    as_series,
    column_of,
    count_time,
    is_table,
    numeric_vector,
    time_unit,
)
from pyrdiag.data.types import Data, Vector, Weights
from pyrdiag.errors import InputError, check_count
from pyrdiag.formula import Formula, build_model
from pyrdiag.formula.syntax import Apply, Name, Number, add_up
from pyrdiag.models.spline.contract import SplineModel
from pyrdiag.models.spline.problem import Groups
from pyrdiag.numerics.runner import Rng
from pyrdiag.numerics.splines import bspline
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Result, to_plain
from pyrdiag.results.printing import format_number

_SMOOTHNESS = ("df", "spar", "lam")


def unit_of(x: Any) -> str | None:
    """The unit in which x counts, if it holds dates or times."""
    is_numeric = isinstance(x, np.ndarray) and x.dtype.kind in "fiu"
    return None if is_numeric else time_unit(as_series(x, "x"))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SplineFit(Result):
    """A fitted smoothing spline.

    It has the methods of `Fit`, and `influence`, `plot` and the residual tests take it. But
    `predict` takes values of x, as in R.

    Attributes
    ----------
    x, y, w, yin, lev : array
        As in R: the distinct x in order, and at each the fit, the weight, the mean response and the
        leverage.
    fitted, residuals, hat : Series
        The fitted values, residuals and leverages of the rows as they were given.
    df, spar, lam : float
        The smoothness, in three measures. `lam` is for x scaled to [0, 1].
    cv_crit : float
        The leave-one-out score with `cv=True`; otherwise the GCV score.
    pen_crit : float
        The weighted sum of squares of `yin` about `y`.
    sigma, df_residual : float
        The residual standard deviation and its degrees of freedom.
    log_lik, aic, bic : float
        These assume normal errors, and take the smoothness as known.
    knots : array
        The knots of the B-splines, for x scaled to [0, 1].
    coef, se : Series
        The coefficients of the B-splines, and their Bayesian standard errors.
    condition : float
        The factor by which the normal equations, which R solves, magnify rounding.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> cars = rd.datasets.load("cars")
    >>> fit = rd.smooth_spline(cars["speed"], cars["dist"], spar=0.8)
    >>> len(fit.x), len(fit.fitted), round(fit.sigma, 1)
    (19, 50, 15.2)
    >>> fit.predict([10], interval="confidence").round(1)
        fit   lwr   upr
    0  21.9  15.4  28.4
    """

    df: float
    spar: float
    lam: float
    pen_crit: float
    y: Floats
    lev: Floats
    knots: Floats
    condition: float
    groups: Groups
    labels: tuple[str, str]
    _coef: Floats
    _variances: Floats
    _factor: Floats
    _index: pd.Index | None
    _time_unit: str | None
    origin: Origin | None = None

    @property
    def x(self) -> Floats:
        return self.groups.x

    @property
    def w(self) -> Floats:
        return self.groups.w

    @property
    def yin(self) -> Floats:
        return np.where(self.w > 0, self.groups.y, 0.0)

    @property
    def n(self) -> int:
        return len(self.groups.order)

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the B-splines on `knots`."""
        return pd.Series(self._coef, [f"B{place + 1}" for place in range(len(self._coef))])

    @property
    def se(self) -> pd.Series:
        """Bayesian standard errors of `coef` (Wahba 1983)."""
        return pd.Series(self.sigma * np.sqrt(self._variances), self.coef.index)

    @property
    def df_residual(self) -> float:
        return float(self.w.sum() - self.df)

    @property
    def sigma(self) -> float:
        left = self.df_residual
        return math.sqrt((self.pen_crit + self.groups.within) / left) if left > 0 else math.nan

    @cached_property
    def fitted(self) -> pd.Series:
        return pd.Series(self.groups.to_rows(self.y), self._index)

    @cached_property
    def residuals(self) -> pd.Series:
        return self.call["y"] - self.fitted

    @cached_property
    def hat(self) -> pd.Series:
        """The leverage of each row: its share of the leverage at its x."""
        per_weight = np.divide(self.lev, self.w, out=np.zeros(len(self.w)), where=self.w > 0)
        weights = 1.0 if self.call["w"] is None else self.call["w"]
        return pd.Series(weights * self.groups.to_rows(per_weight), self._index)

    @property
    def cv_crit(self) -> float:
        """The leave-one-out score with `cv=True`; otherwise the GCV score."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.call["cv"]:
                errors = self.residuals.to_numpy() / (1 - self.hat.to_numpy())
                return float(np.average(errors**2, weights=self.call["w"]))
            left = 1 - (self.call["df_offset"] + self.call["penalty"] * self.df) / self.n
            return float((self.pen_crit + self.groups.within) / self.w.sum() / left**2)

    def predict(
        self,
        x: Vector | Data | None = None,
        deriv: int = 0,
        *,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        weights: Weights = None,
    ) -> Any:
        """The spline or a derivative. Beyond the data it continues as a straight line.

        Parameters
        ----------
        x : array or table, optional
            The points, or a table with the predictor's column. By default the distinct x.
        deriv : int, default 0
            The order of the derivative, up to 3.
        se_fit, interval, level, weights
            As in `Fit.predict`. They are for the spline itself, with `deriv=0`.

        Returns
        -------
        array or DataFrame
            With `se_fit` or `interval`, the frame of `Fit.predict`.
        """
        deriv, points = check_count("deriv", deriv, 0, 3), self._points(x)
        if se_fit is not False or interval != "none" or weights is not None:
            if deriv:
                raise InputError("se_fit and interval are for the spline itself, with deriv=0.")
            new = {self._names[0]: points}
            options: dict[str, Any] = {"interval": interval, "level": level, "weights": weights}
            return self._as_fit.predict(new, se_fit=se_fit, **options)
        span = self.x[-1] - self.x[0]
        scaled = (points - self.x[0]) / span
        if deriv == 0:
            return bspline.times(bspline.continued(self.knots, scaled), self._coef)
        inside = np.clip(scaled, 0, 1)
        values = bspline.times(bspline.local_basis(self.knots, inside, deriv=deriv), self._coef)
        values[(inside != scaled) & (deriv > 1)] = 0.0
        return np.where(np.isnan(points), np.nan, values / span**deriv)

    def _points(self, x: Any) -> Floats:
        if is_table(x):
            x = column_of(as_frame(x, "x"), self.labels[0])
        if x is None:
            x = self.x
        x = [x] if np.ndim(x) == 0 else x
        if self._time_unit and unit_of(x):
            x = count_time(as_series(x, "x"), self._time_unit)
        return numeric_vector(x, "x", allow_missing=True)

    @property
    def _names(self) -> tuple[str, str]:
        return self.labels if self.labels[0] != self.labels[1] else ("x", "y")

    @cached_property
    def _as_fit(self) -> SplineModel:
        x, y = self._names
        frame = pd.DataFrame({x: self.call["x"], y: self.call["y"]}, self.fitted.index)
        formula = Formula(Name(y), add_up([Number(0), Apply("s", ((None, Name(x)),))]))
        model = build_model(formula, frame, weights=self.call["w"], smooths=("s",))
        return SplineModel(
            call=self.call,
            spline=self,
            **gaussian_fields(model, model.y, model.weights, fitted=self.fitted.to_numpy()),
            coef=self.coef,
            se=self.se,
            df_residual=self.df_residual,
            knots=self.knots,
            factor=self._factor,
            sigma=self.sigma,
        )

    @property
    def log_lik(self) -> float:
        return self._as_fit.log_lik

    @property
    def aic(self) -> float:
        return self._as_fit.aic

    @property
    def bic(self) -> float:
        return self._as_fit.bic

    def vcov(self) -> pd.DataFrame:
        """The Bayesian covariance of `coef`."""
        return self._as_fit.vcov()

    def confint(self, *, level: float = 0.95) -> pd.DataFrame:
        """Bayesian intervals for `coef`, at the confidence `level`."""
        return self._as_fit.confint(level=level)

    def resid(self, type: str = "response", *, rng: Rng = None) -> pd.Series | pd.DataFrame:
        """The residuals of the given `type`, at the rows given; as `Fit.resid`."""
        return self._as_fit.resid(type, rng=rng)

    def simulate(self, nsim: int = 1, *, rng: Rng = None) -> pd.DataFrame:
        """`nsim` columns of responses with normal errors, seeded by `rng`; as `Fit.simulate`."""
        return self._as_fit.simulate(nsim, rng=rng)

    def update(self, **options: Any) -> "SplineFit":
        """Fit again with other options of `smooth_spline`. A new smoothness replaces the old."""
        assert self.origin is not None
        kept = dict(self.origin.options)
        if options.keys() & _SMOOTHNESS:
            kept |= dict.fromkeys(_SMOOTHNESS)
        for name, label in zip("xy", self.labels, strict=True):
            kept[name] = pd.Series(self.call[name], self.fitted.index, name=label)
        fit: SplineFit = self.origin.function(**kept | options)
        return fit if "x" in options else replace(fit, _time_unit=self._time_unit)

    def tidy(self) -> pd.DataFrame:
        coef = self.coef
        columns = {"term": coef.index, "estimate": self._coef, "std_error": self.se.to_numpy()}
        return pd.DataFrame(columns)

    def glance(self) -> pd.DataFrame:
        """One row that describes the whole fit, as broom's `glance()`."""
        names = ("df", "lam", "spar", "cv_crit", "pen_crit", "sigma")
        return pd.DataFrame([{name: getattr(self, name) for name in names} | {"nobs": self.n}])

    def augment(self) -> pd.DataFrame:
        """The rows given, with `.fitted`, `.resid`, `.hat`, `.cooksd` and `.std.resid`."""
        columns = {"x": self.call["x"], "y": self.call["y"]}
        columns["w"] = 1.0 if self.call["w"] is None else self.call["w"]
        columns |= {".fitted": self.fitted.to_numpy(), ".resid": self.residuals.to_numpy()}
        hat = self.hat.to_numpy()
        one_minus_hat = np.where((hat < 1 - 1e-10) & (columns["w"] > 0), 1 - hat, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            rstandard = columns[".resid"] * np.sqrt(columns["w"] / one_minus_hat) / self.sigma
        cooks_distance = rstandard**2 * hat / (one_minus_hat * self.df)
        columns |= {".hat": hat, ".cooksd": cooks_distance, ".std.resid": rstandard}
        return pd.DataFrame(columns, self.fitted.index)

    def to_dict(self) -> dict[str, Any]:
        head = {"n": self.n, "coefficients": self.coef, "model": self.call.function}
        summary = self.glance().to_dict("records")[0]
        return to_plain(head | {"summary": summary, "notes": self.notes})

    def _summary_lines(self) -> list[str]:
        score = "PRESS (leave-one-out CV)" if self.call["cv"] else "GCV"
        return [
            f"Smoothing spline of {self.labels[1]} on {self.labels[0]}: {self.n} rows, "
            f"{len(self.x)} distinct x, {len(self.knots) - 6} knots",
            "",
            f"Smoothing Parameter  spar= {format_number(self.spar, 7)}  "
            f"lambda= {format_number(self.lam, 7)}",
            f"Equivalent Degrees of Freedom (Df): {format_number(self.df, 7)}",
            f"Penalized Criterion (RSS): {format_number(self.pen_crit, 7)}",
            f"{score}: {format_number(self.cv_crit, 7)}",
        ]

    def _repr_html_(self) -> str:
        return self._as_html(self.glance())


@as_fit.register
def _spline_as_fit(value: SplineFit, function: str) -> Fit:
    return value._as_fit
