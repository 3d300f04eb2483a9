"""The adaptive model selection criterion of Shen, Huang and Ye (2004), as Miyata (2010) uses it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyrdiag.core.fit import Fit
from pyrdiag.core.generalised import GeneralisedFit
from pyrdiag.errors import InputError, check_number, warn
from pyrdiag.families.family import Family, distribution_family
from pyrdiag.families.response import Response
from pyrdiag.models.free_knots import FreeKnotFit
from pyrdiag.models.free_knots.perturbation import EDGE, Perturbation, Refit, Resampling
from pyrdiag.models.free_knots.scoring import rounding_variance
from pyrdiag.models.lm import LinearFit
from pyrdiag.numerics.runner import Rng
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.results import Call, Result, to_plain
from pyrdiag.results.printing import format_number


@one_blas_thread()
def amsc(
    fit: LinearFit | GeneralisedFit,
    *,
    n_resamples: int = 100,
    tau: float = 0.5,
    scale: float | None = None,
    rng: Rng = None,
    n_jobs: int | None = None,
) -> "Amsc":
    """The adaptive model selection criterion: -log-likelihood + generalised degrees of freedom.

    The model is fitted again, with its search for smoothing or knots, to perturbed responses. So
    the degrees of freedom count the cost of that search. Less is better.

    Parameters
    ----------
    fit : Fit
        A fit of `lm`, `glm`, `gam` or `free_knot_gam`.
    n_resamples : int, default 100
        The number of perturbed responses.
    tau : float, default 0.5
        Each is y + tau (draw - y), with a draw from the family. From 0.001 to 1.
    scale : float, optional
        The variance of a response of weight 1, by default the fit's own estimate. To compare fits,
        give them the same `scale` and `rng`.
    rng : int or Generator, optional
        The same seed gives the same perturbations.
    n_jobs : int, optional
        The number of threads. It does not change the result.

    Returns
    -------
    Amsc

    Raises
    ------
    InputError
        If the family has no likelihood, or the fit is exact and `scale` is not given.

    Notes
    -----
    R has no equivalent. Without a search, the generalised degrees of freedom estimate the number of
    coefficients.

    References
    ----------
    Shen, Huang and Ye (2004), Adaptive model selection and assessment for exponential family
    distributions.

    Miyata (2010), Estimation of generalized additive models based on adaptive model selection
    criterion.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> cars = rd.datasets.load("cars")
    >>> fits = rd.lm("dist ~ 1", cars), rd.lm("dist ~ speed", cars)
    >>> [round(rd.amsc(fit, scale=240, rng=1).value) for fit in fits]
    [252, 208]
    """
    resampling = Resampling.read(n_resamples, tau, rng)
    if not isinstance(fit, LinearFit | GeneralisedFit):
        raise InputError(
            f"amsc() needs a fit of lm, glm, gam or free_knot_gam, not a {type(fit).__name__}."
        )
    family, response = distribution_family(fit.family, "AMSC"), fit.response
    if fit.has_correlated_rows or "glm" not in family.fitted_by:
        kind = "correlated rows" if fit.has_correlated_rows else f"the family {family.name}"
        raise InputError(f"amsc() cannot perturb a fit with {kind}. Compare the fits' aic instead.")
    call = Call("amsc", {"fit": fit, "scale": scale})
    scale = _read_scale(fit, family, response, scale)
    mu = fit.fitted.to_numpy()
    if isinstance(fit, FreeKnotFit):
        mu = mu[fit.candidates.problem.rows]
        perturbation = fit.candidates.perturbation(response, mu, scale, resampling)
    else:
        perturbation = Perturbation(family, response, mu, scale, resampling)
    gdf, error = perturbation.degrees_of_freedom(_refit(fit, perturbation), n_jobs)
    notes = []
    nearest = family.distance_to_edge(mu)
    if family.has_known_scale and (nearest[perturbation.precision > 0] < EDGE).any():
        notes.append(
            "Some fitted means are at the edge of their range, as under separation. Those rows "
            "cannot be perturbed, so the generalised df is too small. Use a simpler model."
        )
        warn(notes[-1])
    return Amsc(
        call=call,
        notes=tuple(notes),
        log_lik=perturbation.log_lik(mu),
        gdf=float(gdf[0]),
        gdf_se=float(error[0]),
        perturbation=perturbation,
    )


def _read_scale(fit: Fit, family: Family, response: Response, scale: float | None) -> float:
    if scale is not None:
        scale = check_number("scale", scale, 0, strict=True)
        if family.has_known_scale:
            raise InputError(f"scale={scale:g} cannot be set: the {family.name} family's is 1.")
        return scale
    if family.has_known_scale:
        return 1.0
    if isinstance(fit, LinearFit):
        scale = 0.0 if fit.is_exact else fit.sigma**2
    else:
        scale = fit.scale if isinstance(fit, FreeKnotFit) else fit.linearisation.dispersion
    if not scale > (
        rounding_variance(response.y, response.weights) if family.variance.is_constant else 1e-26
    ):
        raise InputError("The fit is exact, so it gives no variance to perturb with. Give scale.")
    return float(scale)


def _refit(fit: LinearFit | GeneralisedFit, perturbation: Perturbation) -> Refit:
    if isinstance(fit, LinearFit):
        basis, mu = fit.solution.whiten(fit.model.x), perturbation.mu
        weights = perturbation.response.weights
        return lambda y, _: [mu + basis @ ((weights * (y - mu)) @ basis)]
    if isinstance(fit, FreeKnotFit):
        return fit.procedure.refit(fit.scale, perturbation)
    return lambda y, _: [fit.refit(y).fitted.to_numpy()]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Amsc(Result):
    """The adaptive model selection criterion of one fit.

    Attributes
    ----------
    value : float
        `gdf` - `log_lik`. Less is better.
    log_lik : float
        The fit's log-likelihood at `scale`.
    gdf : float
        The generalised degrees of freedom.
    gdf_se : float
        The Monte Carlo error of `gdf`, and so of `value`.
    scale : float
        The variance of a response of weight 1; 1 for the binomial and poisson families.

    Notes
    -----
    R has no equivalent.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> result = rd.amsc(rd.lm("dist ~ speed", rd.datasets.load("cars")), rng=1)
    >>> round(result.gdf, 1), round(result.gdf_se, 1)
    (1.7, 0.1)
    """

    log_lik: float
    gdf: float
    gdf_se: float
    perturbation: Perturbation

    @property
    def value(self) -> float:
        return self.gdf - self.log_lik

    @property
    def scale(self) -> float:
        return self.perturbation.scale

    def tidy(self) -> pd.DataFrame:
        resampling = self.perturbation.resampling
        row = {name: getattr(self, name) for name in ("value", "log_lik", "gdf", "gdf_se", "scale")}
        return pd.DataFrame([row | {"n_resamples": resampling.count, "tau": resampling.tau}])

    def glance(self) -> pd.DataFrame:
        """One row with the criterion and its parts."""
        return self.tidy()

    def to_dict(self) -> dict[str, Any]:
        return to_plain(self.tidy().to_dict("records")[0] | {"notes": self.notes})

    def _summary_lines(self) -> list[str]:
        resampling = self.perturbation.resampling
        return [
            "        Adaptive model selection criterion",
            "",
            f"model:  {self.call['fit'].formula}",
            f"AMSC = {format_number(self.value, 6)}, "
            f"log-likelihood = {format_number(self.log_lik, 6)}, "
            f"scale = {format_number(self.scale)}",
            f"generalised df = {format_number(self.gdf)} "
            f"(Monte Carlo error {format_number(self.gdf_se, 2)})",
            f"from {resampling.count} perturbations with tau = {resampling.tau:g}",
        ]
