"""free_knot_gam in R. R fits the knots that our search finds; it has no search itself."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.models.free_knots import FreeKnotFit
from pyrdiag.models.free_knots.joint import JointFit
from pyrdiag.models.free_knots.perturbation import Perturbation
from pyrdiag.models.free_knots.selection import Candidates
from pyrdiag.models.free_knots.tables import is_natural, step_positions
from pyrdiag.numerics.runner import block_generator
from pyrdiag.numerics.types import Bools, Floats
from pyrdiag.r.code import RESULT, RCall
from pyrdiag.r.model_calls import model_call
from pyrdiag.r.recipe import Quantity, Recipe, given, recipe
from pyrdiag.r.recipes.glm import family_call
from pyrdiag.r.recipes.lm import likelihood_quantities

LINEAR_TOLERANCE = 1e-12
CANONICAL_TOLERANCE = 1e-10
# Under another link scoring converges only linearly, and ours stops once the deviance has settled.
OTHER_LINK_TOLERANCE = 5e-7
SUM_TOLERANCE = 1e-12
PATH_TOLERANCE = 5e-9
SCRIPTS = ("free_knot.R", "amsc.R", "uncompiled.R")

GIVEN_KNOTS = (
    "R has no search for knots, so it is given ours and fits them itself. Nothing here shows that "
    "they are the best knots, or that a jump or a kink is real."
)
_OUR_KNOTS = "R has no search for knots, and is given ours."
_OUR_WEIGHTS = "It comes from a pilot search for knots, which R lacks. R is given our weights."
_SEARCHED = ("knots", "knot_table.position", "knot_table.is_step", "is_natural")
_NOISE = ("noise_weights", "is_outlier")
PILOT_SCALE = "Unless it is an option, it comes from a pilot search for knots, which R lacks."
KNOWN_SCALE = "It is 1 by the family's definition."
_PENALTY = "It is one of the call's options; the row `chosen` checks which."
_ALL_BUT_EXACT = "The fit is all but exact, so what rests on its dispersion is rounding error."
_ALIASED = "A spline has aliased coefficients, so this depends on which of them are dropped."
_COUNTS = ("n", "n_dropped", "rank", "df", "df_residual", "df_null", "df_log_lik")


def free_knot_call(fit: FreeKnotFit) -> RCall:
    knots = [tuple(inner.tolist()) or RCall("numeric") for inner in fit.knots.values()]
    steps = [tuple((step_positions(each.table) * each.term.unit).tolist()) for each in fit.splines]
    family = None if fit.family.is_linear else family_call(fit.family)
    return model_call(
        "free_knot_glm",
        fit.model,
        knots=knots,
        family=family,
        held=fit.estimates.is_penalised or None,
        steps=[each or RCall("numeric") for each in steps] if any(steps) else None,
        natural=tuple(fit.is_natural.tolist()) if fit.is_natural.any() else None,
        noise_weights=None if fit.noise.is_plain else fit.noise_weights.to_numpy(),
    )


@recipe("free_knot_gam")
def _free_knot(fit: FreeKnotFit) -> Recipe:
    is_whole = fit.rank == fit.candidates.problem.size(tuple(each.table for each in fit.splines))
    # With aliased coefficients, the fit at a row of weight zero depends on which are dropped.
    rows = (fit.response.weights > 0) | is_whole
    quantities, inference = _estimates(fit, rows), _inference(fit, rows)
    not_compared = dict.fromkeys(_SEARCHED, _OUR_KNOTS) | dict.fromkeys(_NOISE, _OUR_WEIGHTS)
    of_scale = KNOWN_SCALE if fit.family.has_known_scale else PILOT_SCALE
    not_compared |= dict.fromkeys(("scale", "glance.scale"), of_scale)
    penalties = ("penalty", "glance.penalty", "amsc_path.penalty")
    not_compared |= dict.fromkeys(penalties if fit.penalty else penalties[1:2], _PENALTY)
    if not is_whole:
        for name in ("knot_table.size", "knot_table.std_error", "terms", "terms_se"):
            (quantities if name in quantities else inference).pop(name)
            not_compared[name] = _ALIASED
    path, copies = None, {"resid": "residuals", "predict": "linear_predictors"}
    if fit.family.is_linear and fit.deviance < (1e-2 * _rounding(fit)) ** 2:
        lost = [*inference, *(() if fit.amsc_path is None else ("amsc_path", "chosen"))]
        lost += [f"glance.{name}" for name in ("amsc", "gdf", "gdf_se")]
        not_compared |= dict.fromkeys(lost, _ALL_BUT_EXACT)
        inference = {}
    elif fit.amsc_path is None:
        not_compared["chosen"] = "There is only one candidate, so there is no AMSC."
    else:
        path = _path_arguments(fit, fit.amsc_path)
    found = "knots" if fit.noise.is_plain else "knots, noise weights"
    quantities = given(found, quantities | inference)
    if path and fit.amsc_path is not None:
        hint = f"{found}, perturbations" + ("" if fit.family.has_known_scale else ", scale")
        quantities |= given(hint, _path_quantities(fit, fit.amsc_path))
    numbers = RCall(
        "free_knot_numbers",
        RESULT,
        path=path,
        rows=None if rows.all() else rows,
        on_below=_knots_on_x_below(fit),
        searched=tuple(j for j, each in enumerate(fit.splines, 1) if each.term.is_free) or None,
        overdispersion=fit.candidates.overdispersion,
        noise_df=fit.noise.n_parameters,
    )
    return Recipe(
        free_knot_call(fit),
        RCall("uncompiled", numbers),
        SCRIPTS,
        _data(fit) | quantities,
        "print(summary(result))",
        (GIVEN_KNOTS,),
        not_compared=not_compared,
        copies=copies | _chosen_row(fit),
    )


def fit_tolerance(fit: FreeKnotFit) -> float:
    if fit.family.is_linear:
        return LINEAR_TOLERANCE
    return CANONICAL_TOLERANCE if fit.family.is_canonical else OTHER_LINK_TOLERANCE


def _knots_on_x_below(fit: FreeKnotFit) -> list[Any]:
    """By term. Where the curve is continuous, an observation on a knot is on either side of it."""
    on_below = fit.knot_table[fit.knot_table["position"] == fit.knot_table["x_below"]]
    by_term = (on_below["position"][on_below["term"] == label] for label in fit.knots)
    return [tuple(positions) or RCall("numeric") for positions in by_term]


def _rounding(fit: FreeKnotFit) -> float:
    """A length of residuals below which a gaussian deviance is soon rounding error."""
    y, weights = fit.response.y, fit.response.weights
    return float(1e-7 * np.abs(y).max() * np.sqrt(weights.sum())) if fit.family.is_linear else 1.0


def _data(fit: FreeKnotFit) -> dict[str, Quantity]:
    return {
        "y": Quantity.of_vector(fit.y[fit.response.weights > 0], 1e-12),
        "prior_weights": Quantity(fit.prior_weights, 1e-12),
        "null_deviance": Quantity(fit.null_deviance, 1e-12, _rounding(fit) ** 2),
    }


def _estimates(fit: FreeKnotFit, rows: Bools) -> dict[str, Quantity]:
    table, glance, tolerance = fit.knot_table, fit.glance(), fit_tolerance(fit)
    # Times the tolerance, this is some dozens of roundings of the response.
    floor = 1e-14 / tolerance * np.abs(fit.response.y).max()
    by_row = {
        **{name: getattr(fit, name) for name in ("fitted", "linear_predictors", "residuals")},
        **{f"{kind}_residuals": fit.resid(kind) for kind in ("pearson", "working", "response")},
        "terms": fit.predict(type="terms"),
    }
    return {
        **{name: Quantity(getattr(fit, name)) for name in _COUNTS},
        **{name: Quantity.of_vector(v[rows], tolerance, floor) for name, v in by_row.items()},
        "hat": Quantity.of_vector(fit.hat, tolerance),
        "deviance": Quantity(fit.deviance, SUM_TOLERANCE, _rounding(fit) ** 2),
        **{f"glance.{name}": Quantity(glance[name]) for name in ("n_knots", "n_jumps", "n_kinks")},
        "knot_table.multiplicity": Quantity(table["multiplicity"]),
        **{
            f"knot_table.{name}": Quantity.of_vector(table[name], 1e-12)
            for name in ("x_below", "x_above")
        },
        "knot_table.size": Quantity(table["size"], tolerance, table["std_error"].to_numpy()),
    }


def _inference(fit: FreeKnotFit, rows: Bools) -> dict[str, Quantity]:
    """The coefficients, and the figures that rest on the dispersion."""
    tidy, se, tolerance = fit.tidy(), fit.se.to_numpy(), fit_tolerance(fit)
    errors = {
        name: fit.predict(type=kind, se_fit=True)["se_fit"][rows]
        for name, kind in (("se_fit", "link"), ("se_response", "response"), ("terms_se", "terms"))
    }
    return {
        "names": Quantity(list(fit.coef.index)),
        "coef": Quantity(fit.coef, tolerance, se),
        "se": Quantity(se, tolerance),
        "vcov": Quantity(fit.vcov(), tolerance, np.outer(se, se)),
        "tidy.statistic": Quantity(tidy["statistic"], tolerance, 1.0),
        "tidy.p_value": Quantity.of_p_values(tidy["p_value"], tolerance),
        "confint": Quantity(fit.confint(), tolerance, se[:, None]),
        **{name: Quantity.of_vector(values, tolerance) for name, values in errors.items()},
        **{
            f"knot_table.{name}": Quantity(fit.knot_table[name], 1e-12)
            for name in ("position_low", "position_high")
        },
        "knot_table.std_error": Quantity(fit.knot_table["std_error"], tolerance),
        "dispersion": Quantity(fit.dispersion, SUM_TOLERANCE),
        **likelihood_quantities(fit, SUM_TOLERANCE),
    }


def _path_arguments(fit: FreeKnotFit, path: pd.DataFrame) -> dict[str, Any]:
    candidates, perturbation = fit.candidates, fit.perturbation
    assert perturbation is not None
    on_the_data = candidates.fits(perturbation.response.y, fit.scale)
    searches = chain([on_the_data], perturbed_searches(fit, candidates, perturbation))
    columns = [name for name in path if name.partition(" ")[0] == "df"]
    places = [j for j, term in enumerate(candidates.problem.terms, 1) if len(term.choices) > 1]
    return {
        "responses": perturbed_responses(perturbation),
        "knots": knot_rows(candidates, searches),
        "candidates": len(candidates),
        "tau": perturbation.resampling.tau,
        "scale": fit.scale,
        "chosen": fit.chosen,
        "df_terms": dict(zip(columns, places, strict=True)),
    }


def _path_quantities(fit: FreeKnotFit, path: pd.DataFrame) -> dict[str, Quantity]:
    tolerances = dict.fromkeys(("gdf", "gdf_se"), max(PATH_TOLERANCE, fit_tolerance(fit)))
    tolerances |= {"log_lik": fit_tolerance(fit), "amsc": tolerances["gdf"] / math.sqrt(fit.n)}
    quantities = {
        f"amsc_path.{name}": Quantity(
            column, tolerances.get(str(name), 0.0), fit.n if name in ("amsc", "log_lik") else 1.0
        )
        for name, column in path.drop(columns="penalty", errors="ignore").items()
    }
    return quantities | {"chosen": Quantity(fit.chosen)}


def _chosen_row(fit: FreeKnotFit) -> dict[str, Any]:
    """Where the AMSC of `glance()` comes from. Without a path it is NaN."""
    names = ("amsc", "gdf", "gdf_se")
    if fit.amsc_path is None:
        return {f"glance.{name}": "chosen" for name in names}
    return {f"glance.{name}": (f"amsc_path.{name}", fit.chosen) for name in names}


def perturbed_responses(perturbation: Perturbation) -> Floats:
    samples = [perturbation.sample(number) for number in range(perturbation.resampling.count)]
    return np.column_stack(samples)[perturbation.response.weights > 0]


def perturbed_searches(
    fit: FreeKnotFit, candidates: Candidates, perturbation: Perturbation
) -> Iterable[list[JointFit]]:
    """The searches on the perturbed responses once more, since a result does not keep them."""
    for number in range(perturbation.resampling.count):
        generator = block_generator(perturbation.resampling.seed, number)
        y = perturbation.draw(generator)
        yield candidates.fits(y, fit.scale * perturbation.noise_ratio, generator)


def knot_rows(candidates: Candidates, searches: Iterable[Sequence[JointFit]]) -> Floats:
    """(sample, candidate, term, position, is_step) for each repeat of each inner knot.

    Term 0 marks a penalised fit, and a negative term a natural spline. The first row is of no fit.
    """
    rows = [(0.0, 0.0, 0.0, 0.0, 0.0)]
    for sample, fits in enumerate(searches):
        for candidate, found in enumerate(fits, 1):
            rows += [(sample, candidate, 0, 0, 0)] * found.is_penalised
            pairs = zip(candidates.problem.terms, found.knots, strict=True)
            for number, (term, table) in enumerate(pairs, 1):
                rows += [(sample, candidate, -number, 0, 0)] * is_natural(table)
                for knot in table[1:-1]:
                    row = (sample, candidate, number, knot["position"] * term.unit, knot["is_step"])
                    rows += [row] * knot["multiplicity"]
    return np.array(rows, float)
