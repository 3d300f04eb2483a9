"""The result of `free_knot_gam`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pyrdiag.core.contract import Effect, Linearisation
from pyrdiag.core.generalised import GeneralisedFit, row_fields
from pyrdiag.core.irls import fisher_weights
from pyrdiag.core.least_squares import warn_if_not_estimable
from pyrdiag.data.types import Vector, Weights
from pyrdiag.errors import listing
from pyrdiag.families.response import Response
from pyrdiag.formula import Model, NewRows
from pyrdiag.models.free_knots.caveats import allowances, caveats, variance_variables
from pyrdiag.models.free_knots.estimates import Estimates, estimate
from pyrdiag.models.free_knots.joint import Problem
from pyrdiag.models.free_knots.jump_places import jump_intervals
from pyrdiag.models.free_knots.noise import Noise
from pyrdiag.models.free_knots.perturbation import Perturbation
from pyrdiag.models.free_knots.pilot import Pilot
from pyrdiag.models.free_knots.printout import knot_lines, term_lines
from pyrdiag.models.free_knots.scoring import LocalScoring
from pyrdiag.models.free_knots.selection import Candidates
from pyrdiag.models.free_knots.spline import Spline
from pyrdiag.models.free_knots.variance import log_variance, variables_of
from pyrdiag.numerics.linalg.least_squares import column_lengths
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, to_plain
from pyrdiag.results.printing import (
    format_coefficients,
    format_dropped,
    format_number,
)

CONDITIONAL = (
    "Standard errors and p-values are conditional on the knots: they leave out the uncertainty "
    "of choosing them."
)


class KnotsByTerm(dict[str, Floats]):
    """Each term's inner knots, under "s(x)"; "x" finds them too."""

    def __missing__(self, name: str) -> Floats:
        for label in (f"s({name})", f"s(`{name}`)"):
            if label in self:
                return self[label]
        raise KeyError(f"There is no term {name!r}. The terms are {listing(self)}.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FreeKnotFit(GeneralisedFit):
    """A fitted free-knot model. It also has all that a `Fit` has.

    Attributes
    ----------
    knots : dict
        Each term's inner knots with their repeats, under "s(x)" or "x".
    knot_table : DataFrame
        A row for each distinct knot: `term`, `position`, `multiplicity`, `kind` ("smooth", "bend",
        "kink" or "jump"), `size`, `std_error`, and the nearest data `x_below` and `x_above`. A jump
        has a 95% interval from `position_low` to `position_high`, and `is_step` if only the level
        changes there.
    df, is_natural : Series
        For each spline term, its number of coefficients, and whether evenly spaced knots took the
        place of searched ones.
    coef, se : Series
        The parametric terms, then each term's centred B-splines but the first, and its steps.
    noise_weights, is_outlier : Series
        For each row, what the fit multiplies its prior weight by, and whether it is an outlier.
    variance_follows : tuple of str
        The variables with which the variance was found to change.
    penalty : float or None
        The chosen penalty; None if no term is searched.
    amsc_path : DataFrame or None
        A row for each of `candidates`, of which `chosen` is this fit's place. With one candidate
        there is no path and no `perturbation`.
    scale, dispersion : float
        The variance that priced the knots, and the one in the standard errors.
    deviance, null_deviance : float
        As in `glm`.

    Notes
    -----
    R has no equivalent. Standard errors, p-values, `aic` and `bic` are conditional on the knots and
    on `noise_weights`, so they are no test of whether a jump exists.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> ethanol = rd.datasets.load("ethanol")
    >>> fit = rd.free_knot_gam("NOx ~ s(E, knots = c(0.9, 0.9, 0.9)) + C", ethanol)
    >>> fit.knot_table[["position", "kind", "size", "std_error"]].round(1)
       position  kind  size  std_error
    0       0.9  kink  -9.1        5.3
    """

    candidates: Candidates
    chosen: int
    scale: float
    noise: Noise
    estimates: Estimates
    amsc_path: pd.DataFrame | None
    perturbation: Perturbation | None
    # With the user's weights alone.
    _problem: Problem

    taken_as_known: ClassVar[str] = "the knots"

    @classmethod
    def of(
        cls,
        call: Call,
        model: Model,
        response: Response,
        candidates: Candidates,
        n_jobs: int | None = None,
    ) -> "FreeKnotFit":
        family, y = candidates.problem.family, response.y[candidates.problem.rows]
        noise = _noise(candidates, y, 1.0 if family.has_known_scale else call["scale"])
        if not noise.is_plain:
            weights = response.weights.copy()
            weights[candidates.problem.rows] *= noise.weights
            response = replace(response, weights=weights)
        problem, candidates = candidates.problem, candidates.allowing_for(noise)
        scoring, scale = LocalScoring(candidates.problem, y), noise.scale
        fits, chosen, path, perturbation = candidates.fits(y, scale), 0, None, None
        if len(fits) > 1:
            centre = candidates.least_aic(fits, scale).mu
            perturbation = candidates.perturbation(response, centre, scale, call["resampling"])
            path = candidates.amsc_path(fits, perturbation, n_jobs)
            chosen = int(path["amsc"].argmin())
        estimates = estimate(model, scoring, fits[chosen])
        eta = _linear(estimates, model.fitted_rows) + (
            0.0 if model.offset is None else model.offset
        )
        with np.errstate(all="ignore"):
            # Only a row of weight zero can overflow.
            mu = np.minimum(family.link.inverse(eta), 1e304)
        se = np.sqrt(estimates.dispersion) * column_lengths(estimates.root.T)
        doubts = caveats(scoring, fits[chosen], estimates, candidates.overdispersion)
        return cls(
            call=call,
            notes=(*allowances(noise, model, problem), *response.notes, *doubts),
            **row_fields(model, family, response, eta, mu),
            coef=estimates.coef,
            se=pd.Series(se, estimates.coef.index),
            df_residual=len(y) - estimates.rank,
            iterations=estimates.iterations,
            candidates=candidates,
            chosen=chosen,
            scale=scale,
            noise=noise,
            _problem=problem,
            estimates=estimates,
            amsc_path=path,
            perturbation=perturbation,
        )

    def refit(self, y: Vector) -> "FreeKnotFit":
        """The search again on another response `y`, at this fit's penalty and df."""
        call = replace(self.call, function="free_knot_gam.refit")
        response = replace(self.response.replaced(y), weights=self.prior_weights.to_numpy())
        procedure = replace(self.procedure, problem=self._problem, search_weights=None)
        return self.of(call, self.model, response, procedure)

    @property
    def procedure(self) -> Candidates:
        """The one candidate that gave this fit."""
        return self.candidates.only(self.chosen)

    @property
    def penalty(self) -> float | None:
        """The price of a knot in units of `scale`; None if no term is free."""
        return self.procedure.penalties[0] if self.candidates.problem.has_free_terms else None

    @property
    def splines(self) -> tuple[Spline, ...]:
        return self.estimates.splines

    @property
    def knots(self) -> KnotsByTerm:
        """Each term's inner knots, as often as they repeat."""
        return KnotsByTerm({spline.term.label: spline.knots[4:-4] for spline in self.splines})

    @cached_property
    def knot_table(self) -> pd.DataFrame:
        """A row for each distinct knot. `size` is a jump's rise, or a kink's change of slope."""
        scoring = LocalScoring(self.candidates.problem, self.response.y[self._problem.rows])
        knots = tuple(spline.table for spline in self.splines)
        scale = self.dispersion * self.candidates.overdispersion
        with one_blas_thread():
            tables = [
                spline.knot_table(self.dispersion, jump_intervals(scoring, knots, place, scale))
                for place, spline in enumerate(self.splines)
            ]
        return pd.concat(tables, ignore_index=True)

    @property
    def df(self) -> pd.Series:
        """The number of coefficients of each spline term."""
        return pd.Series({spline.term.label: spline.df for spline in self.splines})

    @property
    def is_natural(self) -> pd.Series:
        """For each term: is it a natural spline on evenly spaced knots, with any steps?"""
        return pd.Series({spline.term.label: spline.is_natural for spline in self.splines})

    @property
    def prior_weights(self) -> pd.Series:
        return self._on_all_rows(self._problem.weights, 0.0)

    @property
    def noise_weights(self) -> pd.Series:
        """What the fit multiplies `prior_weights` by, for outliers and unequal variance."""
        return self._on_all_rows(self.noise.weights, 1.0)

    @property
    def is_outlier(self) -> pd.Series:
        """For each row: does it have less weight in the fit, as an outlier?"""
        return self._on_all_rows(self.noise.outlier_weights < 1, False)

    @property
    def variance_follows(self) -> tuple[str, ...]:
        """The variables with which the variance was found to change; "the mean" may be one."""
        return variance_variables(self.noise, self.model, self._problem)

    def _on_all_rows(self, values: Any, at_weight_zero: float) -> pd.Series:
        spread = np.full(self.model.n, at_weight_zero)
        spread[self._problem.rows] = values
        return self.model.series(spread)

    @property
    def df_log_lik(self) -> float:
        return super().df_log_lik + self.noise.n_parameters

    def weights_of_new_rows(
        self, rows: NewRows, mean: Floats, weights: Weights, *, are_fitted_rows: bool
    ) -> Floats:
        prior = super().weights_of_new_rows(rows, mean, weights, are_fitted_rows=are_fitted_rows)
        x = [rows.spread(term.values(rows.values) / term.unit) for term in self._problem.terms]
        variables = variables_of(x, mean, rows.spread(rows.x))
        return prior * np.exp(-log_variance(self.noise.trends, variables))

    @property
    def rank(self) -> int:
        return self.estimates.rank

    @property
    def dispersion(self) -> float:
        return self.estimates.dispersion

    @property
    def linearisation(self) -> Linearisation:
        estimates, whitening = self.estimates, self.candidates.problem.whitening
        smooths = {spline.term.label: _effect(spline) for spline in self.splines}

        def design(rows: NewRows) -> Floats:
            parametric = rows.x[:, whitening.kept] @ estimates.root[whitening.kept]
            return parametric + sum(effect.design(rows) for effect in smooths.values())

        weights = self.response.weights
        with np.errstate(all="ignore"):
            working = fisher_weights(self.family, self._eta, self.fitted.to_numpy(), weights)
        return Linearisation(
            predictor=Effect(partial(_linear, estimates), design),
            smooths=smooths,
            coef_root=estimates.root,
            weights=np.where(weights > 0, working, 0.0),
            dispersion=self.dispersion,
            is_exact=self.is_exact,
            is_penalised=estimates.is_penalised,
            check_new_rows=partial(warn_if_not_estimable, whitening, self.model.x, weights),
        )

    def glance(self) -> pd.DataFrame:
        kinds = self.knot_table["kind"]
        row = {
            "penalty": np.nan if self.penalty is None else self.penalty,
            "n_knots": int(self.knot_table["multiplicity"].sum()),
            "n_jumps": int((kinds == "jump").sum()),
            "n_kinks": int((kinds == "kink").sum()),
        }
        for name in ("amsc", "gdf", "gdf_se"):
            row[name] = np.nan if self.amsc_path is None else self.amsc_path[name].iloc[self.chosen]
        names = ("scale", "dispersion", "null_deviance", "deviance", "log_lik", "df_residual")
        return pd.DataFrame(
            [row | {name: getattr(self, name) for name in names} | {"nobs": self.n}]
        )

    def to_dict(self) -> dict[str, Any]:
        own = {"penalty": self.penalty, "knots": self.knot_table, "amsc_path": self.amsc_path}
        return super().to_dict() | to_plain(own | {"notes": (*self.notes, CONDITIONAL)})

    def _as_html(self, *tables: pd.DataFrame) -> str:
        glance, coefficients = tables
        parametric = coefficients.iloc[: self.model.x.shape[1]]
        return super()._as_html(glance, parametric, self.knot_table) + f"<p>{CONDITIONAL}</p>"

    def _summary_lines(self) -> list[str]:
        family, parametric = self.family, self.tidy().iloc[: self.model.x.shape[1]]
        explained = 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan
        lines = [
            *self._family_lines(),
            "Parametric coefficients:",
            format_coefficients(parametric, "z" if family.has_known_scale else "t"),
            "",
            *term_lines(self.splines, self.knot_table),
            *knot_lines(self.splines, self.knot_table),
            "",
            *self._selection_lines(),
            f"Deviance explained = {format_number(100 * explained, 3)}%  "
            f"Scale est. = {format_number(self.scale, 5)}  n = {self.n}",
            *self.model.subset_lines(),
            *format_dropped(self.n_dropped),
        ]
        return [*lines, *self._success_lines(), CONDITIONAL]

    def _selection_lines(self) -> list[str]:
        penalty = [] if self.penalty is None else [f"Penalty = {format_number(self.penalty)}"]
        if self.amsc_path is None:
            return penalty
        best = self.amsc_path.iloc[self.chosen]
        return [
            "  ".join([*penalty, f"AMSC = {format_number(best['amsc'], 6)}"])
            + f", the least of {len(self.amsc_path)} candidates",
            f"Generalised df = {format_number(best['gdf'])} "
            f"(Monte Carlo error {format_number(best['gdf_se'], 2)})",
        ]


def _noise(candidates: Candidates, y: Floats, scale: float | None) -> Noise:
    if scale is not None:
        return Noise.constant(scale, len(y))
    pilot = Pilot.of(candidates.problem, y, candidates.starts[-1], candidates.surcharge)
    return pilot.noise() if candidates.surcharge else pilot.plain_noise()


def _linear(estimates: Estimates, new: NewRows) -> Floats:
    """The linear predictor without the offset."""
    linear = new.x @ np.nan_to_num(estimates.coef.to_numpy()[: new.x.shape[1]])
    for spline in estimates.splines:
        linear += spline.effect(spline.term.values(new.values))
    return linear


def _effect(spline: Spline) -> Effect:
    return Effect(
        lambda rows: spline.effect(spline.term.values(rows.values)),
        lambda rows: spline.design(spline.term.values(rows.values)),
    )
