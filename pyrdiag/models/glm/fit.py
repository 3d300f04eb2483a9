"""The generalised linear model, as R's `glm`."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.contract import Linearisation
from pyrdiag.core.generalised import GeneralisedFit, is_exact, row_fields
from pyrdiag.core.irls import fisher_weights
from pyrdiag.core.least_squares import (
    check_width,
    coefficient_fields,
    coefficient_lines,
    linearise,
)
from pyrdiag.core.sandwich.reading import Vcov
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.frames import numeric_vector
from pyrdiag.data.types import Contrasts, Data, PerRow, Rows, Vector, Weights
from pyrdiag.errors import (
    InputError,
    check_choice,
    check_count,
    check_level,
    listing,
    warn,
)
from pyrdiag.families import read_family
from pyrdiag.families.family import Family
from pyrdiag.families.response import Response, read_response
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.offsets import with_offset
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.glm.profile import profile_limit
from pyrdiag.models.glm.solver import Control, GlmSolution, Separation, is_at_boundary, solve_glm
from pyrdiag.numerics.linalg.least_squares import LeastSquares
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, interval_table
from pyrdiag.results.printing import (
    format_column,
    format_dropped,
    format_number,
    format_quartiles,
)


@remembers_call
def glm(
    formula: FormulaLike,
    data: Data,
    *,
    family: str | Family = "gaussian",
    link: str | float | None = None,
    variance: str | None = None,
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    offset: PerRow | None = None,
    start: Vector | None = None,
    epsilon: float = 1e-8,
    maxit: int = 25,
) -> "GlmFit":
    """Fit a generalised linear model by maximum likelihood.

    Parameters
    ----------
    formula : str
        The model, in R's notation. A binomial response is 0/1, boolean, of two levels (the second
        is the success), `cbind(successes, failures)`, or proportions with the trials as `weights`.
    data : table
        Holds the formula's columns. Incomplete rows are left out.
    family : str or Family, default "gaussian"
        "gaussian", "binomial", "poisson", "Gamma", "inverse.gaussian", "quasibinomial",
        "quasipoisson", "quasi" or "negative.binomial(theta)". R's own spelling works too, as in
        "Gamma(link = log)".
    link : str or float, optional
        "identity", "log", "sqrt", "inverse", "1/mu^2", "logit", "probit", "cauchit" or "cloglog",
        or a number for a power link. By default the family's own.
    variance : str, optional
        For "quasi": "constant", "mu(1-mu)", "mu", or a power such as "mu^2".
    weights : str or array, optional
        Prior weights, or the name of their column. Rows of weight zero do not count.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.
    offset : str or array, optional
        A known part of the linear predictor, or the name of its column.
    start : array, optional
        The coefficients from which the iteration starts.
    epsilon : float, default 1e-8
        The iteration stops when the relative change in the deviance is below this.
    maxit : int, default 25
        The limit on iterations.

    Returns
    -------
    GlmFit

    Raises
    ------
    ConvergenceError
        If neither R's iteration nor Newton's method with step halving finds the maximum.

    Notes
    -----
    In R, `glm`, which this follows iteration for iteration. Separation, and a mean at the edge of
    its range, give a warning.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> kyphosis = rd.datasets.load("kyphosis")
    >>> fit = rd.glm("Kyphosis ~ Age + Number + Start", kyphosis, family="binomial")
    >>> fit.coef.round(3).to_dict()
    {'(Intercept)': -2.037, 'Age': 0.011, 'Number': 0.411, 'Start': -0.207}
    """
    chosen = read_family(family, link, variance)
    model = build_model(
        *with_offset(formula, data, offset), weights=weights, subset=subset, contrasts=contrasts
    )
    check_width(model, "Use fewer terms or levels.")
    control = Control(
        check_level("epsilon", epsilon),
        check_count("maxit", maxit),
        None if start is None else read_start(start, model, chosen),
    )
    fit = fit_glm(model, chosen, read_response(model, chosen), control)
    for note in fit.notes:
        warn(note)
    return fit


def read_start(start: Vector, model: Model, family: Family) -> Floats:
    coef, columns = numeric_vector(start, "start"), model.spec.columns
    if len(coef) != len(columns):
        raise InputError(
            f"start has {len(coef)} value(s), but there are {len(columns)} coefficients: "
            f"{listing(columns)}."
        )
    eta = model.x @ coef + (0.0 if model.offset is None else model.offset)
    with np.errstate(all="ignore"):
        if not (family.link.is_valid(eta) and family.is_valid(family.link.inverse(eta))):
            raise InputError(
                f"start={coef.tolist()} gives means outside the range of the {family.name} "
                "family. Change it, or leave it out."
            )
    return coef


def fit_glm(model: Model, family: Family, response: Response, control: Control) -> "GlmFit":
    solved = solve_glm(model.x, response, family, model.offset, control)
    fit = solved.fit
    step = replace(solved.last_step, coef=fit.coef[solved.last_step.kept])
    df_residual = response.n - step.rank
    weights = fit.step_weights
    if not solved.follows_r:
        weights = fisher_weights(family, fit.eta, fit.mu, response.weights)
    dispersion = 1.0
    if not family.has_known_scale:
        pearson = float(weights @ ((response.y - fit.mu) / family.link.slope(fit.eta)) ** 2)
        dispersion = pearson / df_residual if df_residual else math.nan
    return GlmFit(
        call=Call("glm", {"control": control}),
        notes=(*response.notes, *_caveats(model, family, response, solved)),
        **row_fields(model, family, response, fit.eta, fit.mu),
        **coefficient_fields(model, step, dispersion),
        df_residual=df_residual,
        iterations=fit.iterations,
        solution=step,
        working_weights=weights,
        dispersion=dispersion,
        separation=solved.separation,
        is_separated=solved.separation is not None,
        at_boundary=is_at_boundary(family, response, fit),
        follows_r=solved.follows_r,
    )


def _caveats(model: Model, family: Family, response: Response, solved: GlmSolution) -> list[str]:
    notes, rank = [], solved.last_step.rank
    if separation := solved.separation:
        columns = np.array(model.spec.columns)[separation.columns & (model.spec.assign > 0)]
        kind = "Complete" if separation.rows.sum() == response.n else "Quasi-complete"
        notes.append(
            f"{kind} separation: {listing(columns) or 'the intercept'} can predict "
            f"{separation.rows.sum()} of the {response.n} rows perfectly, so those estimates are "
            "infinite and their standard errors and p-values mean nothing. Drop or merge the "
            "terms, or test them with anova()."
        )
    if is_at_boundary(family, response, solved.fit):
        notes.append(
            f"The fit stopped at the edge of the means that the {family.link.name} link allows, "
            "so it may not be the maximum and its standard errors do not hold. Try another link."
        )
    if response.n == rank and (model.x.shape[1] > rank or not family.has_known_scale):
        notes.append(
            f"{response.n} row(s) determine {rank} of {model.x.shape[1]} coefficient(s) exactly, "
            "so nothing is left to test the model with. Use fewer terms or more rows."
        )
    elif not family.has_known_scale and not separation and is_exact(response, solved.fit.mu):
        notes.append("The fit is exact up to rounding, so its standard errors are noise.")
    return notes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GlmFit(GeneralisedFit):
    """A fitted generalised linear model. It has these attributes beside those of `Fit`.

    Attributes
    ----------
    fitted, linear_predictors, residuals : Series
        The means, the same on the scale of the link, and the deviance residuals.
    y, prior_weights : Series
        The response and its weights as they were fitted: for the binomial family, proportions and
        trials.
    deviance, null_deviance : float
        The deviance of this model, and of the model with only the intercept and offset.
    df_null, rank, iterations : int
        The null model's degrees of freedom, the number of coefficients estimated, and the number of
        iterations.
    dispersion : float
        1 for the binomial and Poisson families, and else Pearson's estimate.
    working_weights : array
        The working weights of the last iteration, as in R.
    is_separated : bool
        Whether some terms predict some rows perfectly, so that their estimates are infinite.
    at_boundary : bool
        Whether a mean is at the edge of its range, where the standard errors do not hold.
    follows_r : bool
        False if R's iteration fails on this model and a safer one found the maximum.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.glm("am ~ wt", rd.datasets.load("mtcars"), family="binomial")
    >>> round(fit.null_deviance, 2), round(fit.deviance, 2), fit.is_separated
    (43.23, 19.18, False)
    """

    solution: LeastSquares
    working_weights: Floats
    dispersion: float
    separation: Separation | None
    at_boundary: bool
    follows_r: bool

    def refit(self, y: Vector) -> "GlmFit":
        """The same model fitted to `y`, a response for each row used, which need not be whole."""
        control = replace(self.call["control"], maxit=max(self.call["control"].maxit, 100))
        fit = fit_glm(self.model, self.family, self.response.replaced(y), control)
        return replace(fit, call=Call("glm.refit", fit.call.arguments))

    @property
    def rank(self) -> int:
        return self.solution.rank

    @property
    def linearisation(self) -> Linearisation:
        is_exact = self.df_residual == 0 or self.is_exact
        return linearise(self.model, self.solution, self.working_weights, self.dispersion, is_exact)

    def confint(
        self, *, level: float = 0.95, method: str = "profile", vcov: Vcov = None
    ) -> pd.DataFrame:
        """Intervals for the coefficients.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        method : {"profile", "wald"}, default "profile"
            Profile-likelihood intervals, as R's `confint`; "wald" gives its `confint.default`.
        vcov : matrix, function or str, optional
            A covariance, as in `tidy`. No profile can use one, so it gives Wald intervals.

        Returns
        -------
        DataFrame
            A limit that the likelihood never reaches, as under separation, is infinite.
        """
        check_choice("method", method, ("profile", "wald"))
        z = float(special.ndtri((1 + check_level("level", level)) / 2))
        margin = z * self._standard_errors(vcov)
        lower, upper = self.coef - margin, self.coef + margin
        if method == "profile" and vcov is None and self.dispersion > 0:
            for column in self.solution.kept:
                lower.iloc[column] = profile_limit(self, self.separation, column, -z)
                upper.iloc[column] = profile_limit(self, self.separation, column, z)
        return interval_table(lower, upper, level)

    def glance(self) -> pd.DataFrame:
        return self._glance_at(
            *("null_deviance", "df_null", "log_lik", "aic", "bic"),
            *("deviance", "df_residual", "dispersion"),
        )

    def _summary_lines(self) -> list[str]:
        null, residual = format_column([self.null_deviance, self.deviance], 5)
        return [
            "Call:",
            self._call_line(),
            "",
            "Deviance Residuals:",
            format_quartiles(self.residuals),
            "",
            *coefficient_lines(self, self.rank),
            "",
            f"(Dispersion parameter for {self.family.name} family taken to be "
            f"{format_number(self.dispersion, 7)})",
            "",
            f"    Null deviance: {null}  on {self.df_null}  degrees of freedom",
            f"Residual deviance: {residual.rjust(len(null))}  on {self.df_residual}  "
            "degrees of freedom",
            *self.model.subset_lines(),
            *format_dropped(self.n_dropped),
            f"AIC: {format_number(self.aic, 5)}",
            "",
            *self._closing_lines(),
            *self._success_lines(),
        ]

    def _call_line(self) -> str:
        return f"glm(formula = {self.formula}, family = {self.family})"

    def _closing_lines(self) -> list[str]:
        return [f"Number of Fisher Scoring iterations: {self.iterations}"]
