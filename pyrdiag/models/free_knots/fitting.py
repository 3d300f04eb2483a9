"""`free_knot_gam`: its arguments and its steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyrdiag.core.updating import remembers_call
from pyrdiag.data.types import Contrasts, Data, PerRow, Rows, Weights
from pyrdiag.errors import InputError, check_choice, check_number, warn
from pyrdiag.families import read_family
from pyrdiag.families.family import DistributionFamily, Family
from pyrdiag.families.response import read_response
from pyrdiag.formula import build_model
from pyrdiag.formula.offsets import with_offset
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.free_knots.caveats import allowances
from pyrdiag.models.free_knots.joint import Problem
from pyrdiag.models.free_knots.overdispersion import pilot_overdispersion
from pyrdiag.models.free_knots.perturbation import Resampling
from pyrdiag.models.free_knots.result import FreeKnotFit
from pyrdiag.models.free_knots.scoring import PENALTIES, rounding_variance
from pyrdiag.models.free_knots.selection import Candidates
from pyrdiag.numerics.runner import Rng, check_jobs
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call


@remembers_call
@one_blas_thread()
def free_knot_gam(
    formula: FormulaLike,
    data: Data,
    *,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    offset: PerRow | None = None,
    penalty: float | Sequence[float] | None = None,
    search: str = "local",
    criterion: str = "robust",
    scale: float | None = None,
    n_resamples: int | None = None,
    tau: float = 0.5,
    rng: Rng = None,
    n_jobs: int | None = None,
) -> FreeKnotFit:
    """Fit an additive model whose s(x) terms may have jumps, kinks and peaks.

    Each term is a cubic spline whose knots may repeat. A search finds the knots that minimise
    deviance + penalty * scale * coefficients. By default it allows for outliers and unequal
    variance, and it keeps a jump only on strong evidence.

    Parameters
    ----------
    formula : str
        The knots of `s(x)` are searched for, and `s(x, max_knots = 10)` limits that search.
        `s(x, df = 3:7)` has evenly spaced knots, and AMSC chooses its df; `s(x, knots = c(1, 2))`
        has those given. Other terms are as in `glm`.
    data : table
        Rows with a missing value in the model's columns are left out.
    family : {"gaussian", "binomial", "poisson"} or Family, default "gaussian"
        The distribution of the response.
    link : str, optional
        By default the family's own. Only the binomial family has a choice.
    weights : str or array, optional
        Prior weights, or the name of their column.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A name alone is for all unordered ones.
    offset : str or array, optional
        A known part of the linear predictor, or the name of its column.
    penalty : float or sequence of float, optional
        One number, or several among which the adaptive model selection criterion (AMSC) chooses.
        By default it chooses among 32, 16, 9 and 6.
    search : {"local", "evolutionary"}, default "local"
        The second is the paper's algorithm. It is slower, and with many knots finds worse ones.
    criterion : {"robust", "paper"}, default "robust"
        "robust" weights the rows if it finds outliers or unequal variance, charges extra for each
        jump, and also tries plain steps and evenly spaced knots. "paper" does none of that.
    scale : float, optional
        The variance of a gaussian response of weight 1. By default a pilot fit gives it. If it is
        given, no allowance is made for outliers or unequal variance.
    n_resamples : int, optional
        AMSC repeats the search on so many perturbed responses: by default 8, or 100 if no term is
        searched.
    tau : float, default 0.5
        The size of the perturbations, from 0.001 to 1.
    rng : int or Generator, optional
        The same seed gives the same fit.
    n_jobs : int, optional
        The number of threads. It does not change the fit.

    Returns
    -------
    FreeKnotFit

    Raises
    ------
    InputError
        If the formula has no `s()` or no intercept, or a term has fewer than 4 distinct values.
    ConvergenceError
        If the fit at the chosen knots does not converge.

    Notes
    -----
    R has no equivalent of the search. Given the knots, the fit is that of `glm` on B-splines and
    steps. If the effects are smooth and the errors normal, `gam` is a little more accurate.

    References
    ----------
    Miyata (2010), Estimation of generalized additive models based on adaptive model selection
    criterion.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> kyphosis = rd.datasets.load("kyphosis")
    >>> formula = "Kyphosis ~ s(Age, df = 3:5) + Start"
    >>> fit = rd.free_knot_gam(formula, kyphosis, family="binomial", n_resamples=20, rng=1)
    >>> fit.df.to_dict()
    {'s(Age)': 3}

    The flow of the Nile fell after 1898:

    >>> fit = rd.free_knot_gam("flow ~ s(year)", rd.datasets.load("nile"), rng=1)
    >>> fit.knot_table[["position", "kind", "size", "position_low", "position_high"]].round(1)
       position  kind   size  position_low  position_high
    0    1898.5  jump -283.6        1896.0         1900.0
    """
    chosen = _read_family(family, link)
    check_choice("search", search, ("local", "evolutionary"))
    check_choice("criterion", criterion, ("robust", "paper"))
    check_jobs(n_jobs)
    if scale is not None:
        scale = check_number("scale", scale, 0, strict=True)
        if chosen.has_known_scale:
            raise InputError(f"scale={scale:g} is for gaussian responses; a {chosen.name}'s is 1.")
    model = build_model(
        *with_offset(formula, data, offset),
        weights=weights,
        subset=subset,
        contrasts=contrasts,
        smooths=("s",),
    )
    response = read_response(model, chosen)
    size = np.abs(response.y).max()
    if size > 1e130 or 0 < size < 1e-130:
        raise InputError(f"{model.response_name} reaches {size:g}. Change its units.")
    if scale is not None and scale < rounding_variance(response.y, response.weights):
        raise InputError(f"scale={scale:g} is below the rounding of the response. Raise it.")
    problem = Problem.of(model, chosen, response)
    if not problem.has_free_terms and (penalty is not None or search != "local"):
        name = "search" if penalty is None else "penalty"
        raise InputError(f"{name} has no effect, since every s() has df or knots. Leave it out.")
    penalties = _read_penalties(penalty) if problem.has_free_terms else PENALTIES[:1]
    if n_resamples is None:
        n_resamples = 8 if problem.has_free_terms else 100
    resampling = Resampling.read(n_resamples, tau, rng)
    candidates = Candidates.of(problem, penalties, search, criterion, resampling.seed)
    if chosen.has_known_scale and candidates.surcharge:
        candidates = _for_counts(candidates, response.y[problem.rows], penalty is None)
    call = Call("free_knot_gam", {"scale": scale, "resampling": resampling})
    fit = FreeKnotFit.of(call, model, response, candidates, n_jobs)
    for note in fit.notes[len(allowances(fit.noise, model, problem)) :]:
        warn(note)
    return fit


def _for_counts(candidates: Candidates, y: Floats, has_default_penalties: bool) -> Candidates:
    """Overdispersion raises the price of jumps, and the penalties that the user left to us."""
    ratio = pilot_overdispersion(candidates.problem, y, candidates.starts[-1], candidates.surcharge)
    factor = ratio if has_default_penalties else 1.0
    penalties = tuple(factor * penalty for penalty in candidates.penalties)
    return replace(candidates, penalties=penalties, overdispersion=ratio)


def _read_family(family: str | Family, link: str | None) -> DistributionFamily:
    """Knots are priced by a known scale or by least squares, and no mean may leave its range."""
    chosen = read_family(family, link)
    if not isinstance(chosen, DistributionFamily) or not (
        chosen.has_known_scale or chosen.variance.is_constant
    ):
        raise InputError(
            f"family={chosen.name!r} is not supported. Use 'gaussian', 'binomial' or 'poisson'."
        )
    covers_the_range = chosen.link.is_asymptotic and chosen.link.reaches_one != chosen.is_proportion
    if not (chosen.is_linear or (chosen.has_known_scale and covers_the_range)):
        raise InputError(
            f"link={chosen.link.name!r} is not supported here for the {chosen.name} family. Use "
            f"{chosen.default_link!r}."
        )
    return chosen


def _read_penalties(penalty: Any) -> tuple[float, ...]:
    if penalty is None:
        return PENALTIES
    several = np.iterable(penalty) and not isinstance(penalty, str)
    values = list(penalty) if several else [penalty]
    if not values:
        raise InputError("penalty is empty. Give one number or several, or leave it out.")
    return tuple(check_number("penalty", value, 0.01, 1e12) for value in values)
