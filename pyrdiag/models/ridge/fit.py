"""A ridge fit at one k, and the rules that choose k."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.contract import Effect, Linearisation, counted_rows
from pyrdiag.core.fit import Fit
from pyrdiag.core.least_squares import gaussian_fields
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.types import Contrasts, Data, Rows, Weights
from pyrdiag.errors import InputError, check_choice, check_number, listing, warn
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.ridge.spectrum import RidgeDeletion, Spectrum, decompose, gcv_choice
from pyrdiag.numerics.types import Bools, Floats
from pyrdiag.results import Call
from pyrdiag.results.printing import (
    format_column,
    format_dropped,
    format_number,
    format_table,
)

RULES = ("hkb", "lw", "gcv", "hkb_paper", "lw_paper")
_SCALES = {"rms": "a root mean square of 1", "correlation": "a length of 1", "none": ""}


@remembers_call
def ridge(
    formula: FormulaLike,
    data: Data,
    *,
    k: float | str = 0,
    scale: str = "rms",
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
) -> "RidgeFit":
    """Fit a linear model with the penalty k times the sum of the squared, scaled slopes.

    Parameters
    ----------
    formula : str
        The model, as for `lm`. The intercept is not penalised.
    data : table
        Holds the formula's columns. Incomplete rows are left out.
    k : float or str, default 0
        The penalty, or a rule for it: "hkb" (Hoerl-Kennard-Baldwin) or "lw" (Lawless-Wang) as in
        MASS, "hkb_paper" or "lw_paper" as in Takeuchi, or "gcv".
    scale : {"rms", "correlation", "none"}, default "rms"
        How the columns are scaled for the penalty: to a root mean square of 1 as in MASS, to a
        length of 1, or not at all. With an intercept they are centred first.
    weights : str or array, optional
        Prior weights, or the name of their column. Rows of weight zero do not count.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.

    Returns
    -------
    RidgeFit
        Its coefficients are those of the columns as given.

    Raises
    ------
    InputError
        If least squares fits exactly and the rule needs its variance, as all but "gcv" do.

    Notes
    -----
    In R, `MASS::lm.ridge`.

    References
    ----------
    Takeuchi, Assessment of Influence Based on Likelihood Distance in Ridge Regression.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.ridge("Employed ~ .", rd.datasets.load("longley"), k="hkb")
    >>> round(fit.k, 4), round(fit.edf, 2)
    (0.0043, 6.47)
    """
    rule = check_choice("k", k, RULES) if isinstance(k, str) else None
    if np.iterable(k) and rule is None:
        raise InputError("k must be one number or a rule. For several values use ridge_path().")
    value = 0.0 if rule else check_number("k", k, 0)
    model = build_model(formula, data, weights=weights, subset=subset, contrasts=contrasts)
    spectrum, notes = spectrum_of(model, scale)
    estimates = estimates_of_k(spectrum, scale)
    if rule:
        value = _apply_rule(rule, spectrum, estimates, notes)
    if spectrum.is_exact:
        notes.append(f"{no_variance(spectrum)} Standard errors and distances need it.")
    if value == 0 and len(spectrum.squares) < spectrum.varies.sum():
        notes.append("The columns are collinear, so at k = 0 the shortest solution is given.")
    for note in notes:
        warn(note)
    shrinkage = spectrum.shrinkage_at(value)
    coef = spectrum.loadings @ (shrinkage * spectrum.effects)
    se = np.hypot.reduce(spectrum.loadings * shrinkage, axis=1) * math.sqrt(spectrum.variance)
    fitted = model.x @ coef + (0.0 if model.offset is None else model.offset)
    estimated = estimated_columns(spectrum)
    rules: dict[str, Any] = {f"k_{name}": estimate for name, estimate in estimates.items()}
    return RidgeFit(
        call=Call("ridge", {"rule": rule}),
        notes=tuple(notes),
        **gaussian_fields(model, model.y, model.weights, fitted=fitted),
        coef=pd.Series(np.where(estimated, coef, np.nan), model.spec.columns),
        se=pd.Series(np.where(estimated, se, np.nan), model.spec.columns),
        df_residual=spectrum.n - spectrum.rank,
        spectrum=spectrum,
        k=value,
        scale=scale,
        **rules,
    )


def spectrum_of(model: Model, scale: str) -> tuple[Spectrum, list[str]]:
    """The decomposition of the rows of positive weight, and its caveats."""
    check_choice("scale", scale, _SCALES)
    used = counted_rows(model.weights)
    target = model.y if model.offset is None else model.y - model.offset
    if not model.x[used].any():
        raise InputError(f'"{model.formula}" has no coefficients to estimate.')
    sizes = {model.response_name: np.abs(target).max()}
    if scale == "none":
        sizes |= dict(zip(model.spec.columns, np.abs(model.x).max(axis=0), strict=True))
    for name, size in sizes.items():
        if size > 1e120 or 0 < size < 1e-120:
            raise InputError(f"{name} reaches {size:g}, too extreme to square. Change its units.")
    weights = None if model.weights is None else model.weights[used]
    spectrum = decompose(model.x[used], target[used], weights, model.spec.terms.intercept, scale)
    constant = pd.Index(model.spec.columns)[~estimated_columns(spectrum)]
    notes = []
    if len(constant):
        notes.append(f"Column(s) {listing(constant)} do not vary, so they have no coefficient.")
    squares = spectrum.squares
    if (
        scale == "none"
        and 0 < len(squares) < spectrum.varies.sum()
        and squares[0] > 1e14 * squares[-1]
    ):
        notes.append(
            "The columns are collinear and of very unlike sizes, so at small k rounding decides "
            'how they share their coefficients. Use scale="rms".'
        )
    return spectrum, notes


def estimated_columns(spectrum: Spectrum) -> Bools:
    return np.append(np.ones(spectrum.intercept, dtype=bool), spectrum.varies)


def estimates_of_k(spectrum: Spectrum, scale: str) -> dict[str, float]:
    """Hoerl-Kennard-Baldwin and Lawless-Wang, on the scale of the penalty. NaN where undefined.

    MASS multiplies by the number of predictors less 2, and Takeuchi by that of coefficients.
    """
    explained = spectrum.effects[spectrum.intercept :] ** 2
    hkb = lw = math.nan
    if explained.any():
        hkb = spectrum.variance / float(np.sum(explained / spectrum.squares))
        lw = spectrum.variance / float(explained.sum()) * (spectrum.n if scale == "rms" else 1)
    multiplier = len(explained) - 2 if len(explained) > 1 else math.nan
    return {
        "hkb": multiplier * hkb,
        "lw": multiplier * lw,
        "hkb_paper": spectrum.rank * hkb,
        "lw_paper": spectrum.rank * lw,
    }


def _apply_rule(
    rule: str, spectrum: Spectrum, estimates: dict[str, float], notes: list[str]
) -> float:
    if rule == "gcv":
        value, is_falling = gcv_choice(spectrum)
        if spectrum.n == spectrum.rank and spectrum.intercept:
            notes.append(
                "MASS's GCV is 0 at k = 0 here, so k minimises one that counts the intercept."
            )
        if is_falling:
            notes.append(
                "GCV falls as far as k was searched: the predictors do not help to predict."
            )
        return value
    if spectrum.is_exact:
        raise InputError(f'{no_variance(spectrum)} k={rule!r} needs it; use k="gcv" or a number.')
    if math.isnan(estimates[f"{rule.removesuffix('_paper')}_paper"]):
        raise InputError(f'k={rule!r} is undefined, as no slope differs from 0. Use k="gcv".')
    advice = (
        f'k={rule!r} multiplies by the number of predictors less 2. Use "{rule}_paper" or "gcv"'
    )
    if math.isnan(estimates[rule]):
        raise InputError(f"{advice} with one predictor.")
    if estimates[rule] == 0:
        notes.append(f"{advice} for a k above 0.")
    return estimates[rule]


def no_variance(spectrum: Spectrum) -> str:
    reason = f"has {spectrum.rank} coefficient(s) for {spectrum.n} row(s)"
    return (
        f"Least squares {reason if spectrum.n == spectrum.rank else 'fits exactly'}, so there is "
        "no least-squares variance."
    )


def deletion_of(spectrum: Spectrum) -> RidgeDeletion:
    if spectrum.is_exact:
        raise InputError(
            f"{no_variance(spectrum)} Cook's distance and the likelihood distance need it: use "
            "fewer columns or more rows. The leverages are in ridge(...).hat."
        )
    return RidgeDeletion(spectrum)


def scaling_line(scale: str) -> str:
    if scale == "none":
        return "The penalty is on the columns as given."
    return f"The penalty is on columns scaled to {_SCALES[scale]}."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RidgeFit(Fit):
    """A ridge fit. It has these attributes beside those of `Fit`.

    Attributes
    ----------
    k : float
        The penalty.
    k_hkb, k_lw, k_hkb_paper, k_lw_paper : float
        What each rule would choose; NaN where it is undefined.
    edf : float
        The trace of the hat matrix, with 1 for the intercept.
    gcv : float
        As in MASS: RSS / (n - df)^2, where df does not count the intercept.
    sigma, df_residual : float
        The residual standard error and degrees of freedom of least squares.
    se : Series
        The standard errors, computed with `sigma`. Ridge estimates are biased: `se` measures their
        spread at a fixed k, not their distance from the truth.
    scale : str
        As in `ridge`.
    scales : Series
        What each column is divided by for the penalty.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.ridge("mpg ~ wt + disp", rd.datasets.load("mtcars"), k=2)
    >>> fit.coef.round(3).to_dict()
    {'(Intercept)': 34.232, 'wt': -3.063, 'disp': -0.019}
    """

    model: Model
    spectrum: Spectrum
    k: float
    scale: str
    k_hkb: float
    k_lw: float
    k_hkb_paper: float
    k_lw_paper: float

    @property
    def _shrinkage(self) -> Floats:
        return self.spectrum.shrinkage_at(self.k)

    @property
    def linearisation(self) -> Linearisation:
        root_shrinkage, coef = np.sqrt(self._shrinkage), self.coef.fillna(0.0).to_numpy()
        root = self.spectrum.loadings * root_shrinkage
        return Linearisation(
            predictor=Effect(lambda rows: rows.x @ coef, lambda rows: rows.x @ root),
            coef_root=np.where(self.coef.isna().to_numpy()[:, None], np.nan, root),
            spread=np.diag(root_shrinkage),
            weights=self.response.weights,
            dispersion=self.spectrum.variance,
            is_exact=self.spectrum.is_exact,
            is_penalised=self.k > 0,
            centres_terms=True,
        )

    @property
    def df_log_lik(self) -> float:
        return self.edf + 1

    @property
    def edf(self) -> float:
        """The trace of the hat matrix, with 1 for the intercept."""
        return float(self._shrinkage.sum())

    @property
    def gcv(self) -> float:
        return float(self.spectrum.gcv(np.array([self.k]))[0])

    @property
    def sigma(self) -> float:
        return math.sqrt(self.spectrum.variance)

    @property
    def scales(self) -> pd.Series:
        """What each column is divided by for the penalty."""
        scales = np.where(self.spectrum.varies, self.spectrum.scales, np.nan)
        return pd.Series(scales, self.coef.index[self.spectrum.intercept :])

    @cached_property
    def hat(self) -> Floats:
        """Ridge leverages of the rows of `fitted`; zero where the weight is."""
        hat, basis = np.zeros(self.model.n), self.spectrum.basis
        hat[counted_rows(self.model.weights)] = np.einsum(
            "ij,ij,j->i", basis, basis, self._shrinkage
        )
        return hat

    def _influence_columns(self) -> dict[str, Floats]:
        one_minus_hat = np.where(
            (self.hat < 1 - 1e-10) & (self.response.weights > 0), 1 - self.hat, np.nan
        )
        rstandard = self.resid("pearson").to_numpy() / (self.sigma * np.sqrt(one_minus_hat))
        return super()._influence_columns() | {".std.resid": rstandard}

    def glance(self) -> pd.DataFrame:
        rules = ("k_hkb", "k_lw", "k_hkb_paper", "k_lw_paper")
        return self._glance_at("k", "edf", "gcv", "sigma", *rules, "df_residual")

    def _summary_lines(self) -> list[str]:
        rule = self.call["rule"]
        columns = {"Estimate": format_column(self.coef), "Std. Error": format_column(self.se)}
        return [
            "Call:",
            f"ridge(formula = {self.formula})",
            "",
            "Coefficients:",
            format_table(self.coef.index, columns),
            "",
            f"k: {format_number(self.k)}{f' (by {rule})' if rule else ''},  "
            f"effective df: {format_number(self.edf)},  GCV: {format_number(self.gcv)}",
            scaling_line(self.scale),
            f"modified HKB estimator is {format_number(self.k_hkb, 7)}",
            f"modified L-W estimator is {format_number(self.k_lw, 7)}",
            *self.model.subset_lines(),
            *format_dropped(self.n_dropped),
        ]
