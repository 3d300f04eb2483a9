"""The Box-Cox profile likelihood for a power of the response, as `MASS::boxcox`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pyrdiag.core.contract import counted_rows, weighted_design
from pyrdiag.data.frames import numeric_vector
from pyrdiag.data.types import Vector
from pyrdiag.errors import ConvergenceError, InputError, check_level, listing, warn
from pyrdiag.models.lm import LinearFit
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, Result, to_plain
from pyrdiag.results.printing import format_dropped, format_frame, format_number

_GRID = np.arange(-20, 21) / 10
# y^lambda, relative to the geometric mean, stays within exp(-150) and exp(150).
_LARGEST_EXPONENT = 150
_NAMED_POWERS = {0.0: "log", 1.0: "none"}


@dataclass(frozen=True, eq=False)
class _Profile:
    """`logs` are of the response over its geometric mean, which makes the Jacobian 1."""

    basis: Floats
    logs: Floats
    root_weights: Floats

    def _residuals(self, lam: float) -> Floats:
        z = self.root_weights * (np.expm1(lam * self.logs) / lam if lam else self.logs)
        return z - self.basis @ (self.basis.T @ z)

    def log_lik(self, lam: float) -> float:
        residuals = self._residuals(lam)
        return -len(residuals) / 2 * math.log(max(float(residuals @ residuals), 1e-300))

    def slope(self, lam: float) -> float:
        residuals, t = self._residuals(lam), lam * self.logs
        with np.errstate(divide="ignore", invalid="ignore"):
            exact = (t + (t - 1) * np.expm1(t)) / (t * t)
        series = 1 / 2 + t * (1 / 3 + t * (1 / 8 + t / 30))
        change = self.root_weights * self.logs**2 * np.where(np.abs(t) < 1e-3, series, exact)
        return -len(t) * float(residuals @ change) / max(float(residuals @ residuals), 1e-300)


def boxcox(fit: LinearFit, *, lam: Vector | None = None, level: float = 0.95) -> "BoxCox":
    """The power of the response that best suits the fit's predictors, with its interval.

    Parameters
    ----------
    fit : LinearFit
        A fit of `lm` with a positive response and no offset.
    lam : array, optional
        The grid of the profile, by default -2 to 2 in steps of 0.1. The estimate and the interval
        are solved for, so they are neither rounded to the grid nor confined to it.
    level : float, default 0.95
        The level of the likelihood-ratio interval.

    Returns
    -------
    BoxCox

    Raises
    ------
    ConvergenceError
        If the likelihood rises for as long as the powers can be computed.

    Notes
    -----
    In R, `MASS::boxcox`, which gives the profile on the grid.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
    >>> power = rd.boxcox(fit)
    >>> round(power.lam, 2), [round(limit, 2) for limit in power.interval]
    (0.43, [0.22, 0.67])
    """
    if not isinstance(fit, LinearFit):
        raise InputError(
            f"boxcox() takes a fit of lm, not {type(fit).__name__}. Call boxcox(lm(formula, data))."
        )
    level, used = check_level("level", level), counted_rows(fit.model.weights)
    y = _checked_response(fit)
    logs = np.log(y / y[0])
    logs -= logs.mean()
    profile = _Profile(weighted_design(fit), logs, np.sqrt(fit.response.weights[used]))
    limit = _LARGEST_EXPONENT / np.abs(logs).max()
    grid = _GRID[np.abs(_GRID) < limit] if lam is None else _checked_grid(lam, limit)
    log_liks = np.array([profile.log_lik(value) for value in grid])
    if lam is not None:
        # The user's grid may miss the highest peak.
        places = np.append(grid, _GRID[::5][np.abs(_GRID[::5]) < limit])
        start = places[np.append(log_liks, [*map(profile.log_lik, places[len(grid) :])]).argmax()]
    else:
        start = grid[log_liks.argmax()]
    best = _first_root(profile.slope, start, math.copysign(limit, profile.slope(start)))
    if math.isinf(best):
        raise ConvergenceError(
            f"The likelihood still rises at lambda = {math.copysign(limit, best):.3g}, so no "
            "power suits this model. Use more rows or other predictors."
        )
    max_log_lik = profile.log_lik(best)
    cutoff = max_log_lik - special.chdtri(1, 1 - level) / 2
    low, high = (
        _first_root(lambda value: profile.log_lik(value) - cutoff, best, end)
        for end in (-limit, limit)
    )
    notes = _caveats(best, (low, high), grid, log_liks > cutoff)
    is_exact = high - low < 1e-11 * limit
    if is_exact:
        notes.append("At the best power the fit is exact, so the interval and the tests are noise.")
    for note in notes:
        warn(note)
    return BoxCox(
        call=Call("boxcox", {"fit": fit, "is_exact": is_exact}),
        notes=tuple(notes),
        lam=best,
        interval=(low, high),
        level=level,
        log_lik=max_log_lik,
        profile=pd.DataFrame({"lam": grid, "log_lik": log_liks}),
        tests=_likelihood_ratio_tests(profile, max_log_lik),
    )


def _checked_response(fit: LinearFit) -> Floats:
    """The response on the rows that count, if a power of it can be estimated."""
    model, used = fit.model, counted_rows(fit.model.weights)
    y = model.y[used]
    if (y <= 0).any():
        raise InputError(
            f"boxcox() needs a positive response, but {model.response_name} is not in "
            f"{np.sum(y <= 0)} row(s): {listing(model.index[used][y <= 0], 5)}. "
            "Add a constant to it."
        )
    if model.offset is not None:
        raise InputError(
            "An offset has no meaning once the response changes scale. Make it a predictor."
        )
    if fit.df_residual < 2 or not ((y > y.min()) & (y < y.max())).any():
        raise InputError(
            "boxcox() cannot tell powers apart without two residual degrees of freedom and "
            f"three distinct values of {model.response_name}."
        )
    return y


def _likelihood_ratio_tests(profile: _Profile, max_log_lik: float) -> pd.DataFrame:
    tests = pd.DataFrame({"lam": list(_NAMED_POWERS)}, list(_NAMED_POWERS.values()))
    tests["statistic"] = [
        max(2 * (max_log_lik - profile.log_lik(value)), 0.0) for value in tests["lam"]
    ]
    tests["p_value"] = special.chdtrc(1, tests["statistic"])
    return tests


def _checked_grid(lam: Any, limit: float) -> Floats:
    grid = numeric_vector(lam if np.iterable(lam) and not isinstance(lam, str) else [lam], "lam")
    if len(grid) == 0 or np.abs(grid).max() > limit:
        raise InputError(
            f"lam=[{listing(grid)}] must hold one or more powers from {-limit:.3g} to {limit:.3g}; "
            "beyond those this response overflows."
        )
    return grid


def _first_root(function: Callable[[float], float], start: float, end: float) -> float:
    """The first zero from `start` towards `end`, or infinity if there is none."""
    sign, near, step = np.sign(function(start)), start, 0.05
    while near != end:
        far = near + math.copysign(step, end - near) if step < abs(end - near) else end
        if sign * function(far) <= 0:
            return float(optimize.brentq(function, near, far, xtol=1e-13, maxiter=500))
        near, step = far, 2 * step
    return math.copysign(math.inf, end)


def _caveats(best: float, ends: tuple[float, float], grid: Floats, is_high: Any) -> list[str]:
    notes = []
    if not grid.min() <= best <= grid.max():
        notes.append(f"The best power, {best:.4g}, lies beyond the grid. Widen lam to see it.")
    if math.isinf(ends[0]) or math.isinf(ends[1]):
        notes.append("The likelihood is so flat that the interval is unbounded.")
    if (is_high & ((grid < ends[0]) | (grid > ends[1]))).any():
        notes.append("The likelihood has another peak, outside the interval and nearly as high.")
    return notes


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BoxCox(Result):
    """The result of `boxcox`.

    Attributes
    ----------
    lam, log_lik : float
        The best power, and the profile log-likelihood there.
    interval : tuple of float
        The likelihood-ratio interval of the power.
    level : float
        The level of that interval.
    profile : DataFrame
        `lam` and `log_lik` on the grid, which are MASS's `x` and `y`.
    tests : DataFrame
        The likelihood-ratio tests of the logarithm and of no transformation.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("dist ~ speed", rd.datasets.load("cars"))
    >>> rd.boxcox(fit).tests["statistic"].round(2).to_dict()
    {'log': 17.42, 'none': 17.8}
    """

    lam: float
    interval: tuple[float, float]
    level: float
    log_lik: float
    profile: pd.DataFrame
    tests: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        return self.profile.copy()

    def glance(self) -> pd.DataFrame:
        """One row with the best power and its interval."""
        low, high = self.interval
        row = {"lam": self.lam, "conf_low": low, "conf_high": high, "log_lik": self.log_lik}
        return pd.DataFrame([row | {"nobs": self.call["fit"].n}])

    def to_dict(self) -> dict[str, Any]:
        names = ("lam", "interval", "level", "log_lik", "profile", "tests", "notes")
        return to_plain({name: getattr(self, name) for name in names})

    def _summary_lines(self) -> list[str]:
        fit, (low, high) = self.call["fit"], map(format_number, self.interval)
        return [
            f"Box-Cox transformation for {fit.formula}",
            "",
            f"lambda = {format_number(self.lam)}, {100 * self.level:g} percent interval "
            f"{low} to {high}",
            *format_dropped(fit.n_dropped),
            "",
            "Likelihood-ratio tests of a transformation:",
            format_frame(self.tests),
        ]

    def _repr_html_(self) -> str:
        return self.glance().to_html(index=False) + super()._repr_html_()
