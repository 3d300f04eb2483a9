"""A fitted power-weighted model. What needs more fitting is computed when first asked for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.least_squares import gaussian_fields
from pyrdiag.data.frames import numeric_vector
from pyrdiag.data.types import Vector
from pyrdiag.errors import check_level
from pyrdiag.models.pwss import reading
from pyrdiag.models.pwss.caveats import caveats
from pyrdiag.models.pwss.design import Design
from pyrdiag.models.pwss.fixed_point import rebuild_fit
from pyrdiag.models.pwss.homoscedasticity import discounted_ratio, null_tail_factor, tail_factor
from pyrdiag.models.pwss.mean import WeightedMean
from pyrdiag.models.pwss.profile import Profile
from pyrdiag.models.pwss.search import Search, maximise
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, HypothesisTest, to_plain
from pyrdiag.results.printing import (
    format_coefficients,
    format_frame,
    format_number,
    p_clause,
)

_USUAL_PHI = (-2.0, 2.0)
_PROFILE_DROP = 6.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PwssFit(WeightedMean):
    """The fitted mean, and what the likelihood says about phi. It also has all that a `Fit` has.

    Attributes
    ----------
    phi, sigma, centre : float
        Var(y) = sigma^2 (mu / centre)^(2 - 2 phi) / prior weight; `centre` is y's geometric mean.
    phi_interval : (float, float)
        The 95% profile-likelihood interval.
    profile : DataFrame
        The profile likelihood: `phi`, `log_lik` and `feasible`.
    homoscedasticity : HypothesisTest
        The test of phi = 1.
    likelihood_ratio : float
        The plain likelihood ratio for phi = 1.
    tail_factor, null_tail_factor : float
        The allowance for heavy tails in the interval, and in the test.
    transformation, reading : str
        The usual transformation that is nearest to phi, and what phi means in words.
    sd_ratio : float
        The largest fitted standard deviation over the smallest.
    edf, edf_joint : Series
        For each smooth: the trace of its own smoother less 1, as in the paper; and its share of the
        whole fit, as in mgcv.
    smooths, lam, knots : DataFrame, Series, dict
        A table of the smooths, their smoothing parameters, and their knots.
    coef, se : Series
        The parametric terms. One that repeats a smooth's line is NaN.
    weights, hat, rstandard : Series
        The final weights, the leverages and the standardised residuals.
    log_lik : float
        The marginal (restricted) log-likelihood, which phi and `lam` maximise.
    aic, bic : float
        These rest not on `log_lik` but on the normal likelihood at the fitted means and weights, so
        they compare with those of `lm` and `gam`. They count the effective degrees of freedom of
        the mean, sigma, and phi if it was estimated.
    additive : PwssFit
        The fit at phi = 1.

    Notes
    -----
    R has no equivalent. Standard errors and bands are Bayesian, and take phi and `lam` as known. If
    phi was fixed, the interval, the profile and the test still describe the estimated phi.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.pwss("Ozone ~ s(Wind) + s(Temp)", rd.datasets.load("airquality"))
    >>> [round(end, 1) for end in fit.phi_interval]
    [0.0, 0.4]
    >>> fit.homoscedasticity.p_value < 0.001, fit.aic < fit.additive.aic
    (True, True)
    """

    search: Search

    @cached_property
    def additive(self) -> "PwssFit":
        """The same model at phi = 1, with its own smoothing parameters."""
        call = Call("pwss", {**self.call.arguments, "phi": 1.0, "phi_range": None})
        fit = assemble(call, self.design, replace(self.search, maxima=(self.search.additive,)))
        return replace(fit, origin=self.origin and self.origin.with_options(phi=1, phi_range=None))

    @cached_property
    def free_search(self) -> Search:
        """The search over phi, which a fit at a fixed phi has yet to make."""
        if self.call["phi"] is None:
            return self.search
        return maximise(self.design, self.search.bounds, None)

    @property
    def likelihood_ratio(self) -> float:
        """Twice the fall of the profile from its maximum to phi = 1."""
        return self.free_search.ratio

    @cached_property
    def tail_factor(self) -> float:
        """How far heavy tails inflate likelihood ratios about phi; 1 unless they clearly do."""
        return tail_factor(self.design.problem, self.free_search.maxima[0])

    @cached_property
    def null_tail_factor(self) -> float:
        """The test's `tail_factor`. It is larger if the tails look heavier at phi = 1."""
        return null_tail_factor(self.design.problem, self.free_search)

    @cached_property
    def homoscedasticity(self) -> HypothesisTest:
        """The likelihood-ratio test of phi = 1. It estimates phi even if this fit did not.

        So that it holds its size, its statistic is `likelihood_ratio` less what choosing the
        smoothing parameters again gains by chance, over `null_tail_factor`.
        """
        best = self.free_search.maxima[0]
        statistic = discounted_ratio(self.design.problem, self.free_search) / self.null_tail_factor
        return HypothesisTest(
            call=Call("pwss.homoscedasticity", {"fit": self}),
            notes=self.notes if self.call["phi"] is None else (),
            method="Likelihood-ratio test of constant variance (phi = 1)",
            statistic=statistic,
            statistic_name="LR",
            df=1,
            p_value=float(special.chdtrc(1, statistic)),
            estimate=1 + best.power / 2,
            estimate_names=("phi",),
            alternative="two.sided",
            hypothesis="the variance is a power of the mean (phi is not 1)",
            data_name=self.formula,
        )

    @property
    def _p_value(self) -> float | None:
        return self.homoscedasticity.p_value if self.call["phi"] is None else None

    @property
    def transformation(self) -> str:
        """The nearest of "reciprocal", "log", "square root", "none" and "square".

        It is "none" unless the test rejects phi = 1 at 5%, or phi was fixed.
        """
        return reading.nearest_rung(self.phi, self._p_value).transformation

    @property
    def reading(self) -> str:
        """What phi means, in words."""
        return reading.read(self.phi, self._p_value, self.sd_ratio)

    def _profiler(self) -> Profile:
        return Profile(
            self.design.problem,
            self.search.bounds,
            [*self.free_search.maxima, self.free_search.additive],
        )

    @cached_property
    def interval_profiler(self) -> Profile:
        """Keeps the fits behind `phi_interval`."""
        return self._profiler()

    def phi_confint(self, *, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval at `level`, widened to 1 unless the test rejects it.

        It allows for `tail_factor`. An end that lies past the range searched is infinite.
        """
        drop = special.chdtri(1, 1 - check_level("level", level)) / 2
        if self.free_search.is_flat:
            return -math.inf, math.inf
        profiler = self.interval_profiler if level == 0.95 else self._profiler()
        low, high = profiler.limits(drop * self.tail_factor)
        if self.homoscedasticity.statistic <= 2 * drop:
            low, high = min(low, 0.0), max(high, 0.0)
        return 1 + low / 2, 1 + high / 2

    @cached_property
    def phi_interval(self) -> tuple[float, float]:
        """The 95% interval for phi."""
        return self.phi_confint()

    def profile_at(self, phi: Vector) -> pd.DataFrame:
        """The log-likelihood at each `phi` with `lam` chosen anew; NaN where not `feasible`."""
        values = numeric_vector(np.atleast_1d(phi), "phi")
        return _profile_table(self._profiler(), 2 * values - 2)

    @cached_property
    def profiler(self) -> Profile:
        """Keeps the fits behind `profile`."""
        return self._profiler()

    @cached_property
    def profile(self) -> pd.DataFrame:
        """`profile_at` on a grid: fine around the maximum, and coarse over -2 to 2."""
        profiler, bounds = self.profiler, self.search.bounds
        drop = _PROFILE_DROP * self.tail_factor
        low, high = np.clip(profiler.limits(drop), bounds.low[0], bounds.high[0])
        # Round ends keep the grid the same wherever the search for the limits happens to stop.
        unit = 10.0 ** (np.floor(np.log10(high - low)) - 2) if high > low else 1e-12
        low, high = np.ceil(low / unit - 1e-6) * unit, np.floor(high / unit + 1e-6) * unit
        low, high = np.clip([low, high], bounds.low[0], bounds.high[0])
        usual = 2 * np.linspace(*_USUAL_PHI, 17) - 2
        usual = usual[(usual >= bounds.low[0]) & (usual <= bounds.high[0])]
        between = np.linspace(0, np.clip(0, low, high), 6 if high < -6 or low > 2 else 1)
        powers = np.concatenate([np.linspace(low, high, 25), usual, between, [profiler.best.power]])
        return _profile_table(profiler, np.unique(powers))

    def glance(self) -> pd.DataFrame:
        row: dict[str, Any] = {"phi": self.phi}
        if self.call["phi"] is None:
            test = self.homoscedasticity
            row["phi_low"], row["phi_high"] = self.phi_interval
            row |= {"statistic": test.statistic, "p_value": test.p_value}
        row |= {
            "transformation": self.transformation,
            "sigma": self.sigma,
            "centre": self.centre,
            "log_lik": self.log_lik,
            "df": self.n - self.df_residual,
            "df_residual": self.df_residual,
            "nobs": self.n,
        }
        return pd.DataFrame([row])

    def to_dict(self) -> dict[str, Any]:
        more = {"phi": self.phi, "edf": self.edf, "smooths": self.smooths, "reading": self.reading}
        return super().to_dict() | to_plain(more)

    def _repr_html_(self) -> str:
        words = pd.DataFrame({"reading": [self.reading]})
        tables = [self.smooths.reset_index(), words] if self.design.smooths else [words]
        return super()._repr_html_() + "".join(table.to_html(index=False) for table in tables)

    def _summary_lines(self) -> list[str]:
        lines = ["Call:", f"pwss(formula = {self.formula})", ""]
        if len(self.coef):
            lines += ["Parametric coefficients:", format_coefficients(self.tidy()), ""]
        if self.design.smooths:
            lines += ["Smooth terms:", format_frame(self.smooths), ""]
        lines.append(f"Variance: proportional to mu^(2 - 2 phi), phi = {format_number(self.phi)}")
        if self.call["phi"] is None:
            test, (low, high) = self.homoscedasticity, map(format_number, self.phi_interval)
            lines[-1] += f" (95% interval {low} to {high})"
            statistic = format_number(test.statistic)
            if statistic != (plain := format_number(self.likelihood_ratio)):
                statistic += f" ({plain} before calibration)"
            lines.append(f"Test of phi = 1: LR = {statistic}, {p_clause(test.p_value)}")
        else:
            lines[-1] += " (fixed)"
        lines += [
            f"Residual standard error: {format_number(self.sigma)} at mu = "
            f"{format_number(self.centre)}, on {self.df_residual:.4g} degrees of freedom",
            f"Marginal log-likelihood: {format_number(self.log_lik, 6)},  n = {self.n}",
            *self._row_lines(),
        ]
        return [*lines, "", self.reading]


def assemble(call: Call, design: Design, search: Search) -> PwssFit:
    """The fit at the highest of the search's maxima."""
    best, model, phi = search.maxima[0], design.model, call["phi"]
    fit = rebuild_fit(design.problem, best.theta, best.penalised)
    change, base = design.to_given()
    is_aliased = ~np.isin(design.parametric, design.linear.kept)
    change, base = change[design.parametric], base[design.parametric]
    scale = math.sqrt(fit.rss / design.problem.df)
    se = scale * np.hypot.reduce(change @ fit.penalised.inverse_factor, axis=1, initial=0.0)
    if len(design.rows) == model.n:
        fitted = design.centre * fit.mu
    else:
        x, rest = design.columns(model.fitted_rows)
        fitted = rest + design.centre * (x @ fit.penalised.coef)
        fitted += 0.0 if model.offset is None else model.offset
    weights = design.on_all_rows(fit.weights * design.mean_weight)
    return PwssFit(
        call=call,
        notes=tuple(caveats(design, search, fit, phi is None)),
        **gaussian_fields(model, model.y, weights, fitted=fitted),
        coef=pd.Series(
            np.where(is_aliased, np.nan, change @ fit.penalised.coef + base), model.spec.columns
        ),
        se=pd.Series(np.where(is_aliased, np.nan, se), model.spec.columns),
        df_residual=len(design.rows) - float(fit.penalised.edf.sum()),
        phi=fit.phi if phi is None else phi,
        sigma=scale * design.centre * math.sqrt(design.mean_weight),
        design=design,
        fixed_point=fit,
        search=search,
    )


def _profile_table(profiler: Profile, powers: Floats) -> pd.DataFrame:
    values = profiler.along(powers)
    return pd.DataFrame({"phi": 1 + powers / 2, "log_lik": values, "feasible": ~np.isnan(values)})
