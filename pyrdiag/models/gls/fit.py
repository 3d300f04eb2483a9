"""The result of `gls`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.contract import Linearisation, deletion_design
from pyrdiag.core.least_squares import LeastSquaresFit, linearise, warn_if_not_estimable
from pyrdiag.core.residuals import RESIDUAL_TYPES, residuals_of
from pyrdiag.data.types import Data, Weights
from pyrdiag.errors import InputError, check_choice, check_count, check_level
from pyrdiag.formula import Model, NewRows
from pyrdiag.formula.design import MAX_CELLS
from pyrdiag.models.gls.correlation import Correlation
from pyrdiag.models.gls.search import Optimum
from pyrdiag.models.gls.summary import structure_lines, summary_lines
from pyrdiag.models.gls.variance import Variances
from pyrdiag.models.gls.whitening import InDataOrder
from pyrdiag.numerics.linalg.least_squares import LeastSquares
from pyrdiag.numerics.runner import Rng, block_generator, seed_of
from pyrdiag.numerics.types import Floats
from pyrdiag.results import to_plain

# nlme divides these residuals by sigma.
_STANDARDISED = ("pearson", "normalized")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GlsFit(LeastSquaresFit):
    """A fit by generalised least squares, from `gls`. It has all that a `Fit` has.

    Attributes
    ----------
    coef, se : Series
        The estimates and their standard errors, by R's names; NaN where aliased.
    correlation_parameters, variance_parameters : Series
        The parameters under nlme's names, fixed ones included. `intervals()` gives confidence
        limits for the estimated ones.
    sigma : float
        The standard deviation of an error whose variance function is 1.
    sd : Series
        The standard deviation of each row's error.
    method : str
        "REML" or "ML". `log_lik`, `aic` and `bic` are of that likelihood.
    hat : array
        The leverages. For a correlated row, it is the leverage of the part that the other rows do
        not predict.
    rank, df_residual : int
        The number of coefficients that are not aliased, and the number of rows minus that.

    Notes
    -----
    As in nlme, standard errors divide the sum of squares by `df_residual` under ML too, and take
    the correlation and variance parameters as known.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.gls("dist ~ speed", rd.datasets.load("cars"), weights="varPower(form = ~ speed)")
    >>> fit.variance_parameters.round(2).to_dict(), round(fit.sigma, 2)
    ({'power': 0.8}, 1.69)
    """

    model: Model
    solution: LeastSquares
    ordinary: LeastSquares
    optimum: Optimum

    taken_as_known = "the correlation and variance parameters"

    @cached_property
    def linearisation(self) -> Linearisation:
        model, dispersion = self.model, self.solution.rss / self.df_residual
        correlation, like = None, self.optimum.like
        if like.correlation is not None:
            whitener = like.correlation.whitener(like.correlation_at(self.optimum.theta))
            correlation = InDataOrder(whitener, like.correlation.layout.order)
        return replace(
            linearise(model, self.solution, self.response.weights, dispersion, False),
            check_new_rows=partial(warn_if_not_estimable, self.ordinary, model.x, np.ones(self.n)),
            correlation=correlation,
        )

    def __getstate__(self) -> dict[str, Any]:
        """The linearisation holds closures, and is made again."""
        return {name: value for name, value in vars(self).items() if name != "linearisation"}

    @property
    def structure(self) -> Correlation | None:
        return self.optimum.like.correlation

    @cached_property
    def variances(self) -> Variances:
        like = self.optimum.like
        return like.variances.at(self.optimum.theta[like.n_correlations :])

    @property
    def has_correlated_rows(self) -> bool:
        return self.structure is not None

    @property
    def has_restricted_likelihood(self) -> bool:
        return self.optimum.like.is_restricted

    @property
    def method(self) -> str:
        return "REML" if self.has_restricted_likelihood else "ML"

    @property
    def rank(self) -> int:
        return self.solution.rank

    @property
    def sigma(self) -> float:
        return math.sqrt(self.solution.rss / self.optimum.like.df)

    @property
    def sd(self) -> pd.Series:
        return self.model.series(self.sigma / np.sqrt(self.response.weights))

    @property
    def correlation_parameters(self) -> pd.Series:
        if self.structure is None:
            return pd.Series([], dtype=float)
        x = self.optimum.like.correlation_at(self.optimum.theta)
        return pd.Series(self.structure.natural(x), self.structure.names)

    @property
    def variance_parameters(self) -> pd.Series:
        functions = [each for each in self.variances.functions if each.has_parameters]
        values = np.concatenate([[], *(each.natural(each.coefficients) for each in functions)])
        return pd.Series(values, [name for each in functions for name in each.names])

    @cached_property
    def hat(self) -> Floats:
        design = deletion_design(self)
        return np.asarray(np.einsum("ij,ij->i", design, design))

    @property
    def df_log_lik(self) -> float:
        return self.rank + len(self.optimum.theta) + 1

    @cached_property
    def _log_lik(self) -> float:
        df = self.optimum.like.df
        # What the search left out by scaling the residuals and the design.
        constant = df / 2 * (math.log(2 * math.pi / df) + math.log(self.ordinary.rss) + 1)
        if self.has_restricted_likelihood:
            constant += np.log(np.abs(self.ordinary.triangle.diagonal())).sum()
        return -float(self.optimum.point.value + constant)

    @property
    def bic(self) -> float:
        """As in nlme, REML counts the rows less the coefficients."""
        return math.log(self.optimum.like.df) * self.df_log_lik - 2 * self.log_lik

    def intervals(self, *, level: float = 0.95, which: str = "all") -> pd.DataFrame:
        """Confidence intervals for the estimated parameters, as nlme's `intervals`.

        Parameters
        ----------
        level : float
            The confidence level.
        which : {"all", "var-cov", "coef"}
            "var-cov" leaves out the coefficients, and "coef" all the others.

        Returns
        -------
        DataFrame
            `lower`, `estimate` and `upper`, indexed by part ("coef", "corStruct", "varStruct" or
            "sigma") and name. A parameter on its boundary has no limits.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.gls("Employed ~ GNP", rd.datasets.load("longley"), correlation="corAR1()")
        >>> fit.intervals().loc["coef", "GNP"].round(3).tolist()
        [0.03, 0.035, 0.04]
        """
        check_choice("which", which, ("all", "var-cov", "coef"))
        rows = [] if which == "coef" else self._structure_intervals(check_level("level", level))
        if which != "var-cov":
            limits = zip(self.coef.items(), self.confint(level=level).to_numpy(), strict=True)
            rows = [("coef", name, low, at, high) for (name, at), (low, high) in limits] + rows
        table = pd.DataFrame(rows, columns=["part", "name", "lower", "estimate", "upper"])
        return table.set_index(["part", "name"])

    def _structure_intervals(self, level: float) -> list[tuple[Any, ...]]:
        best, quantile = self.optimum, float(special.ndtri((1 + level) / 2))
        count, rows = best.like.n_correlations, []
        if len(best.theta) == 0:
            squares = special.chdtri(best.like.df, [(1 - level) / 2, (1 + level) / 2])
            low, high = self.sigma * np.sqrt(best.like.df / squares)
            return [("sigma", "sigma", low, self.sigma, high)]
        reaches = quantile * np.outer(np.sqrt(best.covariance.diagonal()), [-1, 0, 1])
        with np.errstate(over="ignore", invalid="ignore"):
            if self.structure is not None and count:
                own = best.covariance[:count, :count]
                limits = self.structure.limits(best.theta[:count], own, quantile)
                pairs = zip(self.correlation_parameters.items(), limits, strict=True)
                rows += [("corStruct", name, low, at, high) for (name, at), (low, high) in pairs]
            for function in self.variances.functions:
                for place in np.flatnonzero(function.is_free):
                    at = function.coefficients[place]
                    low, _, high = function.natural(at + reaches[len(rows)])
                    rows.append(
                        ("varStruct", function.names[place], low, function.natural(at), high)
                    )
            low, _, high = self.sigma * np.exp(reaches[-1])
        return [*rows, ("sigma", "sigma", low, self.sigma, high)]

    def resid(self, type: str = "response", *, rng: Rng = None) -> pd.Series | pd.DataFrame:
        """The residuals, as nlme's `residuals`.

        Parameters
        ----------
        type : {"response", "pearson", "normalized", "deviance", "working", "partial", "quantile"}
            Pearson residuals are divided by `sd`. Normalized ones are also made independent, so
            they are the ones to check for correlation that is left. The others are those of `Fit`.
        rng : int or Generator, optional
            No residuals of this model are random.

        Returns
        -------
        Series or DataFrame

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.gls("Employed ~ GNP", rd.datasets.load("longley"), correlation="corAR1()")
        >>> round(float((fit.resid("normalized") ** 2).sum()), 6)
        14.0
        """
        if check_choice("type", type, (*RESIDUAL_TYPES, "normalized")) in _STANDARDISED:
            return self.model.series(residuals_of(self, type) / self.sigma)
        return super().resid(type, rng=rng)

    def augment(self, newdata: Data | None = None, **options: Any) -> pd.DataFrame:
        """As `Fit.augment`. `type_residuals` may also be "normalized"."""
        kind = options.get("type_residuals")
        if kind not in _STANDARDISED:
            return super().augment(newdata, **options)
        del options["type_residuals"]
        table = super().augment(newdata, **options)
        return table.assign(**{".resid": self.resid(kind).to_numpy()}) if newdata is None else table

    def simulate(self, nsim: int = 1, *, rng: Rng = None) -> pd.DataFrame:
        """Draw responses whose errors have the fitted correlation and variances. See `Fit`."""
        nsim, linear = check_count("nsim", nsim, 1, MAX_CELLS // self.n), self.linearisation
        errors = block_generator(seed_of(rng), 0).standard_normal((nsim, self.n)).T
        if linear.correlation is not None:
            errors = linear.correlation.colour(errors)
        errors *= np.sqrt(linear.dispersion / linear.weights)[:, None]
        names = [f"sim_{number}" for number in range(1, nsim + 1)]
        return pd.DataFrame(errors + self.fitted.to_numpy()[:, None], self.fitted.index, names)

    def weights_of_new_rows(
        self, rows: NewRows, mean: Floats, weights: Weights, *, are_fitted_rows: bool
    ) -> Floats:
        """By default those of the variance function. A new error is independent of the old."""
        if weights is not None or are_fitted_rows:
            return super().weights_of_new_rows(rows, mean, weights, are_fitted_rows=are_fitted_rows)
        try:
            logs = [each.log_sd_of_new_rows(rows.frame, mean) for each in self.variances.functions]
        except InputError as error:
            raise InputError(
                f"A prediction interval needs the variance function on newdata. {error}"
            ) from None
        return np.exp(-2 * sum(logs, np.zeros(len(mean))))

    def glance(self) -> pd.DataFrame:
        return self._glance_at("sigma", "df_log_lik", "log_lik", "aic", "bic", "df_residual")

    def to_dict(self) -> dict[str, Any]:
        names = ("method", "correlation_parameters", "variance_parameters")
        return super().to_dict() | to_plain({name: getattr(self, name) for name in names})

    def _structure_lines(self) -> list[str]:
        return structure_lines(self.structure, self.correlation_parameters, self.variances)

    def _summary_lines(self) -> list[str]:
        return [*summary_lines(self, self._structure_lines(), self.sigma), *self._row_lines()]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + self.intervals(which="var-cov").to_html()
