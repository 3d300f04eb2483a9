"""Sakamoto's simulation (section 4.2), and the coverage of the interval for phi."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import optimize, special

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from validation.targets import Figure

SIGMA = 0.2
# Table 3: each phi's curved mean, and the ends of its straight one.
MEANS = {
    2.0: (lambda t: np.sqrt(1 + 4 * t), (1, math.sqrt(5))),
    1.0: (lambda t: 1 + 2 * t, (1, 3)),
    0.5: (lambda t: (1 + t) ** 2, (1, 4)),
    0.0: (lambda t: np.exp(2 * t - 1), (1 / math.e, math.e)),
    -1.0: (lambda t: 1 / (3 - 2 * t), (1 / 3, 2 / 3)),
}


def draw(rng: np.random.Generator, mean: np.ndarray, phi: float) -> np.ndarray:
    """Model (15). An error that leaves the transformation's range is drawn again."""
    centre = special.boxcox(mean, phi)
    transformed = rng.normal(centre, SIGMA)
    while (outside := 1 + phi * transformed <= 0).any():
        transformed[outside] = rng.normal(centre[outside], SIGMA)
    return special.inv_boxcox(transformed, phi)


def design(phi: float, shape: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    t = (2 * np.arange(1, n + 1) - 1) / (2 * n)
    curve, (first, last) = MEANS[phi]
    return t, curve(t) if shape == "curved" else first + (last - first) * t


def best_fitting_phi(phi: float, shape: str, n: int) -> float:
    """The phi that best describes the true means and variances of y, found by quadrature.

    The variance of a transformed normal error is mean^(2 - 2 phi) only to first order, so this,
    and not phi, is what PWSS estimates. The quadrature ends near four standard deviations, which
    a sample seldom passes; at phi = -1 the untruncated variance is infinite.
    """
    errors = SIGMA * special.ndtri((np.arange(10_000) + 0.5) / 10_000)
    centres = special.boxcox(design(phi, shape, n)[1], phi)
    y = special.inv_boxcox(centres[:, None] + errors, phi)
    log_means, variances = np.log(np.nanmean(y, axis=1)), np.nanvar(y, axis=1)
    log_means -= log_means.mean()
    # With weights of geometric mean 1, the normal likelihood is highest where this sum is least.
    found = optimize.minimize_scalar(lambda at: variances @ np.exp((2 * at - 2) * log_means))
    return float(found.x)


def simulate(phi: float, shape: str, n: int, samples: int, n_jobs: int) -> pd.DataFrame:
    t, mean = design(phi, shape, n)

    def trial(rng: np.random.Generator) -> dict[str, float]:
        data = {"t": t, "y": draw(rng, mean, phi)}
        fit = rd.pwss("y ~ s(t, k = 50)", data)
        found = {"linear": rd.pwss("y ~ t", data).phi, "pwss": fit.phi, "edf": fit.edf.iloc[0]}
        if n == 100:
            low, high = fit.phi_interval
            ratio = 2 * (fit.log_lik - fit.interval_profiler.at(2 * phi - 2))
            found["covered"] = low <= phi <= high
            found["plainly covered"] = ratio <= special.chdtri(1, 0.05)
        return found

    def block(rng: np.random.Generator, count: int) -> list[dict[str, float]]:
        with warnings.catch_warnings(action="ignore", category=rd.PyrdiagWarning):
            return [trial(rng) for _ in range(count)]

    seed = 1000 * n + 10 * list(MEANS).index(phi) + (shape == "curved")
    blocks = run_blocks(block, samples, block_size=25, seed=seed, n_jobs=n_jobs, prefer="processes")
    return pd.DataFrame([row for rows in blocks for row in rows])


def figures(phi: float, shape: str, n: int, samples: int, n_jobs: int) -> Iterator[Figure]:
    trials, name = simulate(phi, shape, n, samples, n_jobs), f"phi {phi:g}, {shape}, n = {n}"
    errors = trials[["linear", "pwss"]] - phi
    bias, spread = errors.median(), (errors.quantile(0.75) - errors.quantile(0.25)) / 1.349
    # Three standard errors of a median.
    chance = 3 * 1.253 * spread / math.sqrt(samples)
    allowed = 0.3 * spread["pwss"] + chance["pwss"] if n >= 100 else math.inf
    detail = f"spread {spread['pwss']:.2f}; median EDF {trials['edf'].median():.2f}"
    expected = best_fitting_phi(phi, shape, n) - phi
    detail += f"; the design implies {expected:.3f}"
    yield Figure(
        f"{name}: median bias of PWSS", bias["pwss"], expected - allowed, expected + allowed, detail
    )
    # The paper finds the linear model's estimate pushed away from 1 under a curved mean.
    is_judged = shape == "curved" and phi <= 0 and n >= 100
    most = -chance["linear"] if is_judged else math.inf
    yield Figure(f"{name}: median bias of the linear model", bias["linear"], high=most)
    squares = (errors**2).mean()
    yield Figure(f"{name}: MSE, linear over PWSS", squares["linear"] / squares["pwss"])
    if n == 100:
        margin = max(0.03, 3 * math.sqrt(0.05 * 0.95 / samples))
        coverage = trials["covered"].mean()
        detail = f"plain profile interval {trials['plainly covered'].mean():.3f}"
        yield Figure(
            f"{name}: coverage of the 95% interval", coverage, 0.95 - margin, 0.95 + margin, detail
        )


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    if not full:
        for phi in (0.0, -1.0):
            yield from figures(phi, "curved", 100, 60, n_jobs)
        return
    for n in (25, 50, 100, 200):
        for phi in MEANS:
            for shape in ("curved", "straight") if phi != 1 else ("straight",):
                yield from figures(phi, shape, n, 1000, n_jobs)
