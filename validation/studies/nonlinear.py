"""NIST's nonlinear problems, and compartment fits without start values."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from validation import _nist_nonlinear
from validation.harness import REFERENCE_VARIABLE, has_reference_data
from validation.targets import Figure

_DESIGNS = {
    "12 even times, unweighted": (np.linspace(1, 12, 12) / 12, None),
    "12 even times, weights 1/y^2": (np.linspace(1, 12, 12) / 12, "1/y^2"),
    "15 times on a log scale, unweighted": (np.geomspace(0.01, 1, 15), None),
    "15 times on a log scale, weights 1/y": (np.geomspace(0.01, 1, 15), "1/y"),
}


def _digits(ours: np.ndarray, certified: np.ndarray) -> float:
    return -math.log10(max(np.max(np.abs(ours / certified - 1)), 1e-11))


def _nist() -> Iterator[Figure]:
    coef, se = [], []
    for problem in _nist_nonlinear.problems():
        for start in ("start1", "start2"):
            try:
                fit = rd.nls(problem.formula, problem.data, start=problem.values[start])
                digits = _digits(fit.coef, problem.values.coef), _digits(fit.se, problem.values.se)
            except rd.ConvergenceError:
                digits = 0.0, 0.0
            coef.append(digits[0])
            # Lanczos1's residuals are at the rounding of double precision.
            se += [] if problem.name == "Lanczos1" else [digits[1]]
    yield Figure(
        "NIST: runs with six digits in every parameter, of 54", sum(d >= 6 for d in coef), 52
    )
    yield Figure("NIST: fewest digits in a parameter", min(coef))
    yield Figure(
        "NIST: runs with four digits in every standard error, of 52", sum(d >= 4 for d in se), 52
    )
    yield Figure("NIST: fewest digits in a standard error", min(se))


def _curve(time: np.ndarray, a: float, alpha: float, b: float, beta: float) -> np.ndarray:
    return a * np.exp(-alpha * time) + b * np.exp(-beta * time)


def _trial(design: str, generator: np.random.Generator) -> tuple[bool, bool]:
    """Whether SciPy finds an optimum from the true values, and whether we end as low as it does.

    The rates are 4 to 12 times apart, and the times span 1.5 to 3 slow half-lives.
    """
    shares, weights = _DESIGNS[design]
    beta, b = np.exp(generator.uniform(-5, 1)), np.exp(generator.uniform(0, 7))
    alpha, a = beta * generator.uniform(4, 12), b * generator.uniform(1, 6)
    time = shares * generator.uniform(1.5, 3) * math.log(2) / beta
    truth = np.array([a, alpha, b, beta])
    y = _curve(time, *truth) * (1 + 0.05 * generator.standard_normal(len(time)))
    root = y ** {None: 0.0, "1/y": -0.5, "1/y^2": -1.0}[weights]
    with np.errstate(all="ignore"):
        peer = optimize.least_squares(
            lambda factors: root * (y - _curve(time, *(factors * truth))),
            np.ones(4),
            method="lm",
            xtol=1e-12,
            ftol=1e-12,
        )
    # Noise can hide a phase. Then a rate runs off, or the rates merge, and there is no optimum.
    has_optimum = peer.success and np.linalg.cond(peer.jac * peer.x) < 1e6
    try:
        rss = rd.compartment_fit(time, y, weights=weights).deviance
    except rd.ConvergenceError:
        rss = math.inf
    return has_optimum, rss <= 2 * peer.cost * (1 + 1e-6)


def _trials(design: str, generator: np.random.Generator, count: int) -> list[tuple[bool, bool]]:
    return [_trial(design, generator) for _ in range(count)]


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    if has_reference_data():
        yield from _nist()
    else:
        print(f"  NOT RUN: NIST's problems; set {REFERENCE_VARIABLE}.")
    total = 500 if full else 50
    for seed, design in enumerate(_DESIGNS):
        task = partial(_trials, design)
        blocks = run_blocks(
            task, total, block_size=25, seed=seed, n_jobs=n_jobs, prefer="processes"
        )
        has_optimum, reached = np.concatenate(blocks).T
        detail = (
            f"{reached[has_optimum].sum()} of the {has_optimum.sum()} that have one; as low as "
            f"the peer in {reached.sum()} of all {total}"
        )
        # At a true rate of 99%, four misses in 50 have a chance of 0.2%.
        name = f"optimum reached, {design}"
        yield Figure(name, reached[has_optimum].mean(), 0.99 if full else 0.93, detail=detail)
