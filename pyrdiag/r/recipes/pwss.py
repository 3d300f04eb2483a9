"""pwss in R: the paper's backfitting at our phi and lam, and R's own search for those."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from pyrdiag.errors import ConvergenceError, InputError, collect_warnings
from pyrdiag.models.pwss import PwssFit
from pyrdiag.models.pwss.optimiser import LocalMaximum
from pyrdiag.numerics.types import Floats
from pyrdiag.r.accounting import OPTION
from pyrdiag.r.code import RESULT, Named, RCall
from pyrdiag.r.model_calls import model_call
from pyrdiag.r.recipe import Quantity, Recipe, given, recipe
from pyrdiag.results import HypothesisTest

SCRIPTS = ("pwss.R", "pwss_search.R", "pwss_numbers.R", "likelihood.R")
MEAN_TOLERANCE = 1e-9
LOG_LIK_TOLERANCE = 2e-8
RATIO_TOLERANCE = 1e-9
# A likelihood that is within 1e-10 of its maximum leaves phi free by about this share of its error.
PHI_TOLERANCE = 1e-5
_ESTIMATES = "phi, lam"
_ABOUT_PHI = (
    *("homoscedasticity", "likelihood_ratio", "tail_factor", "null_tail_factor"),
    *("phi_confint", "phi_interval", "profile"),
)
_MEAN_COPIES = {
    **{f"smooths.{name}": name for name in ("edf", "edf_joint")},
    "augment.std_resid": "rstandard",
}
_LAM = (
    "R is given it, since a flat likelihood leaves it ill determined. R's own search must find no "
    "higher likelihood."
)
_NOTE = (
    "For pwss R backfits at our phi and lam. The rows highest_... come from its own search, and "
    "nearby_log_liks from one that starts at our estimates; neither may end higher than ours."
)


def pwss_call(fit: PwssFit) -> RCall:
    # Outside this range the equations can have several solutions, and R must seek the same one.
    has_one_solution = 0 <= fit.phi <= 1
    return model_call(
        "pwss",
        fit.model,
        phi=fit.phi,
        lam=tuple(fit.lam) or None,
        m=_order(fit),
        start=None if has_one_solution else fit.fitted.to_numpy(),
    )


def _order(fit: PwssFit) -> int | None:
    return None if fit.call["m"] == 2 else fit.call["m"]


def _search_options(fit: PwssFit) -> dict[str, Any]:
    """What the user fixed: lam, with NaN where it is chosen, and the range of phi."""
    lam, ends = fit.call["lam"], fit.call["phi_range"]
    return {
        "lam": np.array([lam.get(label, np.nan) for label in fit.lam.index], dtype=float),
        "phi_range": None if ends is None else tuple(ends),
    }


def _starts(fit: PwssFit, maxima: Iterable[LocalMaximum]) -> dict[str, Floats]:
    """For each of our fits, a row of phi and lam, and a column of means over the centre."""
    problem, maxima = fit.design.problem, list(maxima)
    means = np.ones((fit.model.n, len(maxima)))
    means[fit.design.rows] = np.column_stack([problem.offset + problem.x @ p.coef for p in maxima])
    at = [np.append(1 + maximum.power / 2, problem.lam(maximum.theta)) for maximum in maxima]
    return {"at": np.array(at), "means": means}


def _estimates(fit: PwssFit) -> dict[str, Floats]:
    return _starts(fit, (fit.free_search.maxima[0], fit.free_search.additive))


def _no_lower(log_lik: Any, r_was_given: str = "") -> Quantity:
    return Quantity(log_lik, LOG_LIK_TOLERANCE, absolute=True, at_least=True, given=r_was_given)


def _phi(fit: PwssFit, value: Any) -> Quantity:
    """Its natural unit is 1 / sd(log y)."""
    return Quantity(value, PHI_TOLERANCE, 0.02 / fit.design.problem.sd_log_y, given="start values")


def _search_quantities(fit: PwssFit) -> dict[str, Quantity]:
    highest = fit.log_lik if fit.call["phi"] is None else fit.free_search.maxima[0].log_lik
    ratios = {
        "likelihood_ratio": Quantity(fit.likelihood_ratio, RATIO_TOLERANCE, 1.0),
        "tail_factor": Quantity(fit.tail_factor, MEAN_TOLERANCE / 4),
        "null_tail_factor": Quantity(fit.null_tail_factor, MEAN_TOLERANCE / 4),
    }
    return {
        "highest_log_lik": _no_lower(highest),
        "highest_null_log_lik": _no_lower(fit.additive.log_lik),
        "nearby_log_liks": _no_lower([highest, fit.additive.log_lik], "start values"),
        **given(_ESTIMATES, ratios),
    }


def _test_quantities(fit: PwssFit, test: HypothesisTest) -> dict[str, Quantity]:
    # Near zero the p-value moves with the root of the statistic.
    steepness = 1 / np.sqrt(np.clip(test.statistic, 1e-6, 1))
    figures = {
        "statistic": Quantity(test.statistic, RATIO_TOLERANCE, 1.0),
        "p_value": Quantity.of_p_values(test.p_value, RATIO_TOLERANCE * steepness),
    }
    return {
        "estimate": _phi(fit, test.estimate),
        "df": Quantity(test.df),
        **given(_ESTIMATES, figures),
    }


def _band_grid(fit: PwssFit) -> Floats | None:
    """A column of x for each smooth, which reaches beyond the data."""
    if not fit.knots:
        return None
    ends = np.array([smooth.spline.breaks[[0, -1]] for smooth in fit.design.smooths])
    return ends[:, 0] + np.outer(np.linspace(-0.1, 1.1, 13), ends[:, 1] - ends[:, 0])


def _mean_quantities(fit: PwssFit) -> dict[str, Quantity]:
    tolerance = MEAN_TOLERANCE
    tidy, se = fit.tidy(), fit.se.to_numpy()
    confidence = fit.predict(interval="confidence", se_fit=True)
    with collect_warnings():
        prediction = fit.predict(interval="prediction").iloc[fit.design.rows]
    vectors = {
        **{name: getattr(fit, name) for name in ("fitted", "residuals", "hat", "rstandard")},
        "se_fit": confidence["se_fit"],
        "confidence_interval": confidence[["lwr", "upr"]],
        "prediction_interval": prediction[["lwr", "upr"]],
    }
    scalars = ("sigma", "sd_ratio", "weights", "se")
    at_estimates = {
        "coef": Quantity(fit.coef, tolerance, se),
        "tidy.statistic": Quantity(tidy["statistic"], tolerance, 1.0),
        "tidy.p_value": Quantity.of_p_values(tidy["p_value"], tolerance),
        "confint": Quantity(fit.confint(), tolerance, se[:, None]),
        "vcov": Quantity(fit.vcov(), tolerance, np.outer(se, se)),
        "log_lik": Quantity(fit.log_lik, tolerance, absolute=True),
        "df_residual": Quantity(fit.df_residual, tolerance / 10),
        "df_log_lik": Quantity(fit.df_log_lik, tolerance),
        **{name: Quantity(getattr(fit, name), tolerance / 10, fit.n) for name in ("aic", "bic")},
        "glance.df": Quantity(fit.glance()["df"], tolerance),
        **{name: Quantity(getattr(fit, name), tolerance) for name in scalars},
        **{name: Quantity.of_vector(value, tolerance) for name, value in vectors.items()},
    }
    quantities = {
        "names": Quantity(list(fit.coef.index)),
        "n": Quantity(fit.n),
        "n_dropped": Quantity(fit.n_dropped),
        "centre": Quantity(fit.centre, 1e-12),
    }
    if (grid := _band_grid(fit)) is not None:
        bands = [fit.band(label, x) for label, x in zip(fit.knots, grid.T, strict=True)]
        stacked = np.vstack([band[["fit", "se_fit", "lwr", "upr"]] for band in bands])
        at_estimates["band"] = Quantity(stacked, tolerance, np.abs(stacked).max(axis=0))
        for name in ("edf", "edf_joint"):
            at_estimates[name] = Quantity(getattr(fit, name), tolerance, 1.0)
        quantities["knots"] = Quantity.of_vector(np.concatenate([*fit.knots.values()]), 1e-12)
        quantities["smooths.knots"] = Quantity(fit.smooths["knots"])
    return quantities | given(_ESTIMATES, at_estimates)


def _why_not_mgcv(fit: PwssFit) -> str | None:
    for smooth, lam, edf in zip(fit.design.smooths, fit.lam, fit.edf, strict=True):
        if smooth.spline.order != 2:
            return f"{smooth.label} is not cubic"
        # mgcv forms the penalty matrix, and errs by its largest entry times the rounding unit.
        gap = np.diff(smooth.spline.breaks).min() / np.ptp(smooth.spline.breaks)
        if edf >= 1 + 1e-7 and lam / gap**3 > 1e9 * fit.n:
            return f"the knots of {smooth.label} are too close for its penalty matrix"
    if fit.sd_ratio > 1e4:
        return "it loses digits when the weights span more than eight powers of ten"
    return None


def _under(path: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{path}.{name}": value for name, value in named.items()}


def _about_phi(fit: PwssFit) -> tuple[dict[str, Quantity], dict[str, Any]]:
    """The test, the interval and the profile, and what R is told to check them."""
    profile = fit.profile[np.isfinite(fit.profile["log_lik"])]
    found = fit.profiler.found
    powers = np.array(list(found))
    maxima = [found[powers[np.abs(powers - (2 * phi - 2)).argmin()]] for phi in profile["phi"]]
    quantities = {
        **_search_quantities(fit),
        **_under("homoscedasticity", _test_quantities(fit, fit.homoscedasticity)),
        "phi_interval": _phi(fit, fit.phi_interval),
        "profile.log_lik": Quantity(profile["log_lik"], LOG_LIK_TOLERANCE, fit.n, given=_ESTIMATES),
    }
    told = {"estimates": _estimates(fit), "profile": _starts(fit, maxima)}
    ends = _fits_at_the_limits(fit)
    interval = {"ends": fit.phi_interval, "is_level": tuple(end.converged for end in ends)}
    return quantities, told | {"interval": interval | _starts(fit, ends)}


def _fits_at_the_limits(fit: PwssFit) -> list[LocalMaximum]:
    """The outermost fits that the search for the interval found within it."""
    fall = special.chdtri(1, 0.05) / 2 * fit.tail_factor
    height = fit.free_search.maxima[0].log_lik - fall - 1e-4
    within = [
        maximum for maximum in fit.interval_profiler.found.values() if maximum.log_lik >= height
    ]
    return [outermost(within, key=lambda maximum: maximum.power) for outermost in (min, max)]


@recipe("pwss")
def _pwss(fit: PwssFit) -> Recipe:
    is_fixed, notes = fit.call["phi"] is not None, [_NOTE]
    quantities = _mean_quantities(fit)
    quantities |= _under("additive", _mean_quantities(fit.additive))
    left_out = {
        "additive.phi": OPTION,
        "additive.glance.phi": OPTION,
        **dict.fromkeys(
            (f"additive.{name}" for name in ("additive", *_ABOUT_PHI)),
            "The fit itself has the same figure.",
        ),
    }
    if is_fixed:
        left_out |= dict.fromkeys(("phi", "glance.phi"), OPTION)
        quantities["highest_log_lik_at_phi"] = _no_lower(fit.log_lik, "start values")
    else:
        quantities["phi"] = _phi(fit, fit.phi)
    told: dict[str, Any] = {}
    try:
        with collect_warnings():
            about_phi, told = _about_phi(fit)
        quantities |= about_phi
        left_out["profile.phi"] = "It is a grid of our choice."
        left_out["profile.feasible"] = "No search can show that there is no fit at some phi."
    except (InputError, ConvergenceError):
        left_out |= dict.fromkeys(_ABOUT_PHI, "In this model phi has no estimate.")
    if fit.knots:
        left_out |= dict.fromkeys(
            ("lam", "smooths.lam", "additive.lam", "additive.smooths.lam"), _LAM
        )
        if obstacle := _why_not_mgcv(fit):
            notes.append(f"mgcv is not asked, since {obstacle}.")
        else:
            by_mgcv = {
                "mgcv_fitted": Quantity.of_vector(fit.fitted.iloc[fit.design.rows], 1e-7),
                "mgcv_edf": Quantity(fit.edf_joint, 1e-6, 1.0),
            }
            quantities |= given(_ESTIMATES, by_mgcv)
    numbers = RCall(
        "pwss_numbers",
        RESULT,
        **_search_options(fit),
        additive_lam=tuple(fit.additive.lam) or None,
        phi_is_fixed=is_fixed,
        grid=_band_grid(fit),
        mgcv="mgcv_edf" in quantities,
        **told,
    )
    copies = {
        **_MEAN_COPIES,
        **_under("additive", _MEAN_COPIES),
        "phi_confint": "phi_interval",
        "glance.phi_low": ("phi_interval", 0),
        "glance.phi_high": ("phi_interval", 1),
        "glance.statistic": "homoscedasticity.statistic",
        "glance.p_value": "homoscedasticity.p_value",
    }
    show = "print(result$summary)"
    return Recipe(
        pwss_call(fit), numbers, SCRIPTS, quantities, show, tuple(notes), left_out, copies
    )


@recipe("pwss.homoscedasticity")
def _homoscedasticity(test: HypothesisTest) -> Recipe:
    fit: PwssFit = test.call["fit"]
    model = Named("model", model_call("pwss_model", fit.model, m=_order(fit)))
    problem = Named("problem", RCall("pwss_problem", model, **_search_options(fit)))
    call = RCall("pwss_test_numbers", problem, _estimates(fit))
    quantities = _test_quantities(fit, test) | _search_quantities(fit)
    show = 'print(unlist(result[c("estimate", "statistic", "df", "p_value")]))'
    return Recipe(call, RCall("identity", RESULT), SCRIPTS, quantities, show, (_NOTE,))
