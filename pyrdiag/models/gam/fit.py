"""A fitted additive model. Whatever the fit itself does not need is computed when asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pyrdiag.core.contract import Effect, Linearisation, wald_df
from pyrdiag.core.fit import Fit
from pyrdiag.core.generalised import deviance_of_constant, deviance_of_mean, row_fields
from pyrdiag.core.irls import fisher_weights
from pyrdiag.core.least_squares import warn_if_not_estimable
from pyrdiag.core.sandwich.reading import Vcov
from pyrdiag.data.types import Vector
from pyrdiag.errors import ConvergenceError, InputError, check_flag
from pyrdiag.families.extended import ExtendedFamily
from pyrdiag.families.family import Family
from pyrdiag.families.response import Response
from pyrdiag.formula import Model, NewRows
from pyrdiag.models.gam import checks
from pyrdiag.models.gam.caveats import caveats, separation_note
from pyrdiag.models.gam.covariance import matrix_root, smoothing_uncertainty
from pyrdiag.models.gam.design import GamDesign
from pyrdiag.models.gam.estimation import Settings, estimate, estimated_scale
from pyrdiag.models.gam.predicting import AdditiveFit
from pyrdiag.models.gam.smooth_tests import SmoothTests, smooth_lines
from pyrdiag.models.gam.variance_components import variance_components
from pyrdiag.numerics.linalg.block_design import BlockDesign
from pyrdiag.numerics.runner import Rng
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, Table, to_plain
from pyrdiag.results.printing import format_coefficients, format_dropped, format_number


def fit_gam(
    model: Model,
    family: Family,
    response: Response,
    design: GamDesign,
    settings: Settings,
    notes: Sequence[str] = (),
) -> "GamFit":
    try:
        found = estimate(design, family, response, model.offset, settings)
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "The fit broke down: some means ran to the edge of their range, and their rows no "
            "longer determine the coefficients. Use fewer terms, a smaller k or another family."
        ) from None
    family, mu = found.family, family.link.inverse(found.eta)
    edf = found.information.edf
    df_residual = model.n - float(edf.sum())
    scale = estimated_scale(found, response, mu, settings)
    reported = design.to_reported
    coef = reported @ found.coef
    se = np.sqrt(
        scale * np.abs(np.einsum("ij,ij->i", reported @ found.information.inverse, reported))
    )
    aliased = np.delete(np.arange(model.x.shape[1]), design.linear.kept)
    coef[aliased] = se[aliased] = np.nan
    names = pd.Index(design.names, dtype=str)
    separation = separation_note(model, family, response, found, design)
    return GamFit(
        call=Call("gam", {"settings": settings}),
        notes=(*notes, *caveats(model, response, design, found, mu, separation)),
        **row_fields(model, family, response, found.eta, mu),
        coef=pd.Series(coef, names, copy=False),
        se=pd.Series(se, names, copy=False),
        df_residual=df_residual,
        iterations=found.steps,
        is_separated=separation is not None,
        design=design,
        estimate=found,
        method=settings.criterion,
        edf=_by_label([edf[s.columns].sum() for s in design.smooths], design.smooths),
        edf_total=float(edf.sum()),
        sp=_by_label(found.sp, design.penalised),
        score=float(found.score),
        scale=scale,
    )


def _by_label(values: Any, owners: Sequence[Any]) -> pd.Series:
    labels = pd.Index([owner.label for owner in owners], dtype=str)
    return pd.Series(np.array(values, dtype=float), labels, copy=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GamFit(AdditiveFit):
    """A fitted additive model. It also has all that a `Fit` has.

    Attributes
    ----------
    edf, sp : Series
        Each smooth's effective degrees of freedom and smoothing parameter, under mgcv's labels.
    edf_total, edf_corrected : float
        The effective degrees of freedom of the whole model. The second allows for the choice of
        `sp` by REML or ML, and is what `aic` and `bic` count.
    method, score : str, float
        The criterion ("GCV", "UBRE", "REML" or "ML"), and its value at `sp`.
    scale : float
        The dispersion, known or estimated.
    theta : float, Series or None
        The family's own parameters: theta of nb, p of tw, phi of betar, or nu and sigma of scat.
    smooth_table : DataFrame
        The test of each smooth: `edf`, `ref_df`, `statistic` and `p_value`.
    deviance, null_deviance, deviance_explained, adj_r_squared : float
        As in mgcv's summary.

    Notes
    -----
    R's equivalents are mgcv's `gamObject` and `summary.gam`. Standard errors are Bayesian. They and
    the p-values take the smoothing parameters as known.

    References
    ----------
    Wood (2013), On p-values for smooth components of an extended generalized additive model.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.gam("Ozone ~ s(Wind) + Temp", rd.datasets.load("airquality"))
    >>> fit.smooth_table.round(2)
              edf  ref_df  statistic  p_value
    term
    s(Wind)  3.21    4.02      12.55      0.0
    """

    method: str
    edf: pd.Series
    edf_total: float
    sp: pd.Series
    score: float

    taken_as_known: ClassVar[str] = "the smoothing parameters"

    def refit(self, y: Vector) -> "GamFit":
        """The same model of another response `y`, with the smoothness chosen anew."""
        response, settings = self.response.replaced(y), self.call["settings"]
        fit = fit_gam(self.model, self.family, response, self.design, settings)
        return replace(fit, call=Call("gam.refit", fit.call.arguments))

    @property
    def n(self) -> int:
        """All the rows used; as in mgcv, those of weight zero count."""
        return self.model.n

    @property
    def rank(self) -> int:
        return len(self.design.kept)

    @property
    def has_known_scale(self) -> bool:
        return self.call["settings"].scale is not None

    @property
    def theta(self) -> float | pd.Series | None:
        if not isinstance(family := self.family, ExtendedFamily):
            return None
        return pd.Series(family.theta, family.theta_names) if family.theta[1:] else family.theta[0]

    @cached_property
    def null_deviance(self) -> float:
        """Without an intercept mgcv still measures from the mean, except in Gaussian GCV."""
        if isinstance(family := self.family, ExtendedFamily):
            if family.null_model_is_the_mean:
                return deviance_of_mean(family, self.response)
            mu = self.fitted.to_numpy()
            return deviance_of_constant(family, self.response, self.model.offset, mu)
        if self.model.spec.terms.intercept or (self.family.is_linear and "ML" not in self.method):
            return super().null_deviance
        return deviance_of_mean(self.family, self.response)

    @property
    def deviance_explained(self) -> float:
        return 1 - self.deviance / self.null_deviance if self.null_deviance else math.nan

    @property
    def adj_r_squared(self) -> float:
        y, weights = self.response.y, self.response.weights
        root = np.sqrt(weights)
        left = np.var(root * (y - self.fitted.to_numpy())) * (self.n - 1)
        total = np.var(root * (y - np.average(y, weights=weights))) * self.df_residual
        return float(1 - left / total) if total > 0 else math.nan

    @cached_property
    def working_weights(self) -> Floats:
        eta, mu = self.linear_predictors.to_numpy(), self.fitted.to_numpy()
        return fisher_weights(self.family, eta, mu, self.response.weights)

    @property
    def _bread(self) -> Floats:
        return self.estimate.information.inverse

    @property
    def linearisation(self) -> Linearisation:
        design, coef = self.design, self.estimate.coef
        root = self.estimate.information.inverse_factor

        def effect(rows_for: Callable[[NewRows], BlockDesign], own: slice) -> Effect:
            return Effect(
                lambda rows: rows_for(rows).times(coef[own]),
                lambda rows: rows_for(rows).times(root[own].T).T,
            )

        is_aliased = np.isnan(self.coef.to_numpy())[:, None]
        written = self.model.spec.terms.smooths
        return Linearisation(
            predictor=effect(self._design_of, slice(None)),
            smooths={
                smooth.label: effect(partial(design.smooth_rows_for, smooth), smooth.columns)
                for smooth in design.smooths
            },
            coef_root=np.where(is_aliased, np.nan, design.to_reported @ root),
            weights=self.working_weights,
            dispersion=self.scale,
            is_exact=self.is_exact,
            is_penalised=bool(self.estimate.information.ridge.any()),
            has_random_effects=any(each.options.get("bs") in ("re", "fs") for each in written),
            check_new_rows=partial(
                warn_if_not_estimable, design.linear, self.model.x, self.response.weights
            ),
        )

    def _design_of(self, rows: NewRows) -> BlockDesign:
        return self.design.rows if rows.x is self.model.x else self.design.rows_for(rows)

    @cached_property
    def hat(self) -> Floats:
        """Leverages, which add up to `edf_total`. Banded rows give them sooner than dense ones."""
        return self.design.rows.quadratic(self._bread) * self.working_weights

    @cached_property
    def _gram(self) -> Floats:
        design = self.design
        return design.gram if self.family.is_linear else design.rows.gram(self.working_weights)

    @cached_property
    def reference_edf(self) -> Floats:
        """The diagonal of 2F - FF, where that of F holds the EDFs, for the design's columns."""
        shrinkage = self._bread * self.estimate.information.ridge
        return 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)

    @cached_property
    def _smoothing_uncertainty(self) -> Floats | None:
        free = np.flatnonzero(np.isnan(self.call["settings"].sp))
        if self.method not in ("REML", "ML") or not len(self.estimate.d_coef):
            return None
        return smoothing_uncertainty(self.design, self.estimate, free, self.scale)

    def _with_covariance(self, unconditional: bool, freq: bool = False) -> Linearisation:
        if check_flag("freq", freq) and unconditional:
            raise InputError("Only the Bayesian covariance can be unconditional. Drop freq=True.")
        if freq:
            root = self.estimate.information.inverse_factor
            whitened = root.T @ self._gram @ root
        elif not check_flag("unconditional", unconditional):
            return self.linearisation
        elif self._smoothing_uncertainty is None:
            raise InputError('unconditional=True needs a smooth whose sp "REML" or "ML" chose.')
        else:
            factor, extra = self.estimate.information.factor, self._smoothing_uncertainty
            whitened = np.eye(len(factor)) + factor @ extra @ factor.T / self.scale
        return replace(self.linearisation, spread=matrix_root(whitened).T)

    def vcov(self, *, freq: bool = False, unconditional: bool = False) -> pd.DataFrame:
        """The Bayesian covariance of `coef`, or with `freq` the frequentist one.

        `unconditional` allows for the smoothing parameters being estimates.
        """
        return self._with_covariance(unconditional, freq).covariance(self.coef.index)

    @cached_property
    def edf_corrected(self) -> float:
        """`edf_total`, allowing for the choice of smoothness by REML or ML: mgcv's edf2."""
        if self._smoothing_uncertainty is None or not self.scale > 0:
            return self.edf_total
        extra = float(np.sum(self._smoothing_uncertainty * self._gram)) / self.scale
        return min(self.edf_total + extra, float(self.reference_edf.sum()))

    @property
    def df_log_lik(self) -> float:
        has_scale = not self.has_known_scale and not self.family.has_known_scale
        return self.edf_corrected + has_scale + self.family.n_estimated_theta

    @property
    def _scale(self) -> float | None:
        if self.family.variance.is_constant and not self.has_known_scale:
            return None
        return self.estimate.likelihood_scale or self.scale

    @cached_property
    def smooth_tests(self) -> SmoothTests:
        return SmoothTests(
            self.design, self.estimate, self._gram, self.reference_edf, self.scale, wald_df(self)
        )

    @cached_property
    def smooth_table(self) -> pd.DataFrame:
        """For each smooth edf, ref_df, statistic (F, or chi-squared at a known scale), p_value."""
        return self.smooth_tests.table(self.edf)

    def tidy(
        self,
        *,
        parametric: bool = False,
        conf_int: bool = False,
        conf_level: float = 0.95,
        vcov: Vcov = None,
    ) -> pd.DataFrame:
        """As in broom, the tests of the smooths; with `parametric`, the other coefficients.

        For those, `conf_int` adds intervals at `conf_level`, and `vcov` is as in `Fit.tidy`.
        """
        if check_flag("parametric", parametric):
            table = Fit.tidy(self, conf_int=conf_int, conf_level=conf_level, vcov=vcov)
            return table.iloc[: self.model.x.shape[1]]
        if conf_int:
            raise InputError("conf_int=True needs parametric=True. For smooths use predict().")
        if vcov is not None:
            raise InputError("vcov needs parametric=True. The tests of smooths cannot use it.")
        return self.smooth_table.reset_index()

    def vcomp(self, *, rescale: bool = True, conf_lev: float = 0.95) -> Table:
        """Each smoothing parameter as a standard deviation, as mgcv's `gam.vcomp`.

        That of a random effect is the spread of its levels. Those that REML or ML chose have
        limits at `conf_lev`. Without `rescale` they are for mgcv's scaled penalties.
        """
        return variance_components(self, rescale, conf_lev)

    def k_check(
        self, *, subsample: int = 5000, n_rep: int = 400, rng: Rng = None, n_jobs: int | None = None
    ) -> Table:
        """Is each k large enough? A k_index below 1 with edf near k_prime says to double it.

        As mgcv's `k.check`, it shuffles the residuals of at most `subsample` rows `n_rep` times.
        The same `rng` gives the same p-values, on any number of threads `n_jobs`.
        """
        return checks.k_check(self, self.design, self.edf, subsample, n_rep, rng, n_jobs)

    def concurvity(self, *, full: bool = True) -> Table:
        """From 0 to 1, how far each term can be mimicked, as mgcv's `concurvity`.

        With `full` it is by all other terms together, and otherwise by each of them.
        """
        return checks.concurvity(self, self.design, self.estimate.coef, check_flag("full", full))

    def glance(self) -> pd.DataFrame:
        table = self._glance_at(
            *("edf_total", "log_lik", "aic", "bic", "deviance", "df_residual"),
            *("adj_r_squared", "deviance_explained", "scale", "method", "score"),
        )
        return table.rename(columns={"edf_total": "df"})

    def to_dict(self) -> dict[str, Any]:
        extra: dict[str, Any] = {"edf": self.edf, "sp": self.sp, "smooths": self.smooth_table}
        extra |= {} if self.theta is None else {"theta": self.theta}
        return super().to_dict() | to_plain(extra)

    def _summary_lines(self) -> list[str]:
        lines = self._family_lines()
        if len(parametric := self.tidy(parametric=True)):
            table = format_coefficients(parametric, "z" if self.has_known_scale else "t")
            lines += ["Parametric coefficients:", table, ""]
        lines += smooth_lines(self.smooth_table, "Chi.sq" if self.has_known_scale else "F")
        if self.rank < len(self.coef):
            lines.append(f"Rank: {self.rank}/{len(self.coef)}")
        name = f"-{self.method}" if self.method.endswith("ML") else self.method
        return [
            *lines,
            f"R-sq.(adj) = {format_number(self.adj_r_squared, 3)}   "
            f"Deviance explained = {format_number(100 * self.deviance_explained, 3)}%",
            f"{name} = {format_number(self.score, 5)}  Scale est. = {format_number(self.scale, 5)}"
            f"  n = {self.n}",
            *self.model.subset_lines(),
            *format_dropped(self.n_dropped),
            *self._success_lines(),
        ]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + self.tidy(parametric=True).to_html(index=False)
