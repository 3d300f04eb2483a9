"""Negative binomial regression with an estimated theta, as MASS's `glm.nb`."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from pyrdiag.core.least_squares import check_width
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.types import Contrasts, Data, PerRow, Rows, Vector, Weights
from pyrdiag.errors import InputError, check_choice, check_count, check_level, check_number, warn
from pyrdiag.families.links import Link, read_link
from pyrdiag.families.response import Response, read_response
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.offsets import with_offset
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.glm.fit import GlmFit, fit_glm, read_start
from pyrdiag.models.glm.solver import Control
from pyrdiag.models.glm.theta import FittedNegativeBinomial, estimate_theta
from pyrdiag.results import Call
from pyrdiag.results.printing import format_number

_INFINITE_THETA = (
    "Theta is infinite: the counts vary no more than Poisson counts do, so this is the Poisson "
    'fit. Use glm() with family="poisson", or "quasipoisson" if they vary less.'
)


@remembers_call
def glm_nb(
    formula: FormulaLike,
    data: Data,
    *,
    link: str = "log",
    init_theta: float | None = None,
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    offset: PerRow | None = None,
    start: Vector | None = None,
    epsilon: float = 1e-8,
    maxit: int = 25,
) -> "NegativeBinomialFit":
    """Fit a regression for counts whose variance is mu + mu^2 / theta, and estimate theta.

    Parameters
    ----------
    formula : str
        The model, in R's notation. The response holds counts.
    data : table
        Holds the formula's columns. Incomplete rows are left out.
    link : {"log", "sqrt", "identity"}, default "log"
        The link function.
    init_theta : float, optional
        Where the search for theta starts; by default at a moment estimate.
    weights : str or array, optional
        How many times each row counts, or the name of that column.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.
    offset : str or array, optional
        A known part of the linear predictor, such as the log of an exposure, or its column.
    start : array, optional
        The coefficients from which the iteration starts.
    epsilon : float, default 1e-8
        The search stops when theta changes by less than this, in thousandths of a standard error.
    maxit : int, default 25
        The limit on rounds, each of which fits the coefficients and then theta.

    Returns
    -------
    NegativeBinomialFit

    Raises
    ------
    ConvergenceError
        If theta does not settle.

    Notes
    -----
    In R, `MASS::glm.nb`. Where the counts are not overdispersed, R stops at an arbitrary large
    theta. Here theta is then infinite, the fit is the Poisson one, and a warning says so.

    References
    ----------
    Lawless (1987), Negative binomial and mixed Poisson regression.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.glm_nb("Ozone ~ Wind + Temp", rd.datasets.load("airquality"))
    >>> round(fit.theta, 2), round(fit.theta_se, 2)
    (4.94, 0.76)
    """
    chosen = read_link(check_choice("link", link, ("log", "sqrt", "identity")))
    if init_theta is not None:
        init_theta = check_number("init_theta", init_theta, 1e-8, 1e12)
    model = build_model(
        *with_offset(formula, data, offset), weights=weights, subset=subset, contrasts=contrasts
    )
    check_width(model, "Use fewer terms or levels.")
    family = FittedNegativeBinomial(chosen, 1.0)
    first = None if start is None else read_start(start, model, family)
    control = Control(check_level("epsilon", epsilon), check_count("maxit", maxit), first)
    fit = fit_negative_binomial(model, chosen, read_response(model, family), control, init_theta)
    for note in fit.notes:
        warn(note)
    return fit


def fit_negative_binomial(
    model: Model, link: Link, response: Response, control: Control, init_theta: float | None
) -> "NegativeBinomialFit":
    if not response.weights @ response.y > 0:
        raise InputError(f"{model.response_name} is zero in every row, so theta has no estimate.")
    found = estimate_theta(model.x, response, link, model.offset, control, init_theta)
    last = fit_glm(model, found.family, response, replace(control, start=found.coef, maxit=100))
    changed: dict[str, Any] = {
        "call": Call("glm_nb", {"control": control, "init_theta": init_theta}),
        "notes": (*last.notes, *([_INFINITE_THETA] if found.theta == math.inf else [])),
        "iterations": found.rounds,
        "theta": found.theta,
        "theta_se": found.se,
    }
    return NegativeBinomialFit(**{f.name: getattr(last, f.name) for f in fields(last)} | changed)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NegativeBinomialFit(GlmFit):
    """A fit of `glm_nb`. It has these attributes beside those of `GlmFit`.

    Attributes
    ----------
    theta, theta_se : float
        The variance is mu + mu^2 / theta. An infinite theta has no standard error.
    iterations : int
        The rounds of the search for theta.

    Notes
    -----
    As in R, AIC counts theta, while standard errors, intervals and influence take it as known.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.glm_nb("Ozone ~ Wind + Temp", rd.datasets.load("airquality"))
    >>> fit.dispersion, fit.df_log_lik
    (1.0, 4)
    """

    theta: float
    theta_se: float

    def refit(self, y: Vector) -> "NegativeBinomialFit":
        """The same model, theta included, fitted to `y`, a response for each row used."""
        control = replace(self.call["control"], maxit=max(self.call["control"].maxit, 100))
        response = self.response.replaced(y)
        fit = fit_negative_binomial(self.model, self.family.link, response, control, None)
        return replace(fit, call=Call("glm.refit", fit.call.arguments))

    def glance(self) -> pd.DataFrame:
        return super().glance().assign(theta=self.theta, theta_se=self.theta_se)

    def _call_line(self) -> str:
        return f'glm_nb(formula = {self.formula}, link = "{self.family.link.name}")'

    def _closing_lines(self) -> list[str]:
        figures = {"Theta": self.theta, "Std. Err.": self.theta_se}
        return [
            *(f"{name:>19}:  {format_number(value)}" for name, value in figures.items()),
            f" 2 x log-likelihood:  {2 * self.log_lik:.3f}",
        ]
