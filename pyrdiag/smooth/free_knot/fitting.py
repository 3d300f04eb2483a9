"""`free_knot_gam`: its arguments and its steps."""

from typing import Any

import numpy as np

from pyrdiag.errors import InputError, check_choice, check_number, warn
from pyrdiag.formula import Formula, build_model
from pyrdiag.linear.response import read_family, read_response, with_offset
from pyrdiag.numerics.families import Family
from pyrdiag.numerics.links import PROBABILITY_LINKS
from pyrdiag.numerics.runner import Rng, run_each
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.results import Call
from pyrdiag.smooth.free_knot.joint import Problem
from pyrdiag.smooth.free_knot.result import FreeKnotFit
from pyrdiag.smooth.free_knot.scoring import PENALTIES, rounding_variance
from pyrdiag.smooth.free_knot.selection import Candidates
from pyrdiag.smooth.perturbation import Resampling

_LINKS = {"gaussian": ("identity",), "binomial": PROBABILITY_LINKS, "poisson": ("log",)}


@one_blas_thread()
def free_knot_gam(
    formula: str | Formula,
    data: Any,
    *,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    penalty: Any = None,
    search: str = "local",
    scale: float | None = None,
    n_resamples: int | None = None,
    tau: float = 0.5,
    rng: Rng = None,
    n_jobs: int | None = None,
) -> FreeKnotFit:
    """Fit an additive model whose s(x) terms may have jumps, kinks and peaks.

    The knots minimise deviance + penalty * scale * coefficients. `penalty` is one number, or
    several among which the adaptive model selection criterion (AMSC) chooses, as it does by
    default. AMSC repeats the search on `n_resamples` responses perturbed by `tau`: by default 20,
    or 100 if no term is searched.
    `s(x, df = 3:7)` has evenly spaced knots, and AMSC chooses its df; `s(x, knots = c(1, 2))` has
    those given; `s(x, max_knots = 10)` limits the search. `search` is "local" or "evolutionary".
    `scale` is the variance of a gaussian response of weight 1; by default a pilot fit gives it.
    """
    chosen = _read_family(family, link)
    check_choice("search", search, ("local", "evolutionary"))
    # A fixed penalty starts no workers, but a wrong n_jobs is still refused.
    run_each(id, (), n_jobs=n_jobs)
    if scale is not None:
        scale = check_number("scale", scale, 0, strict=True)
        if chosen.has_known_scale:
            raise InputError(f"scale={scale:g} is for gaussian responses; a {chosen.name}'s is 1.")
    model = build_model(*with_offset(formula, data, offset), weights=weights, smooths=("s",))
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
        n_resamples = 20 if problem.has_free_terms else 100
    resampling = Resampling.read(n_resamples, tau, rng)
    candidates = Candidates.of(problem, penalties, search, resampling.seed)
    call = Call("free_knot_gam", {"scale": scale, "resampling": resampling})
    fit = FreeKnotFit.of(call, model, response, candidates, n_jobs)
    for note in fit.notes:
        warn(note)
    return fit


def _read_family(family: Any, link: Any) -> Family:
    chosen = read_family(family, link)
    check_choice("family", chosen.name, _LINKS)
    check_choice("link", chosen.link.name, _LINKS[chosen.name])
    return chosen


def _read_penalties(penalty: Any) -> tuple[float, ...]:
    if penalty is None:
        return PENALTIES
    several = np.iterable(penalty) and not isinstance(penalty, str)
    values = list(penalty) if several else [penalty]
    if not values:
        raise InputError("penalty is empty. Give one number or several, or leave it out.")
    return tuple(check_number("penalty", value, 0.01, 1e12) for value in values)
