"""Size and power of the linearity tests on the design of Takezawa and Tsujitani."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pyrdiag as rd
from pyrdiag.checks.linearity.problem import LinearPart, Problem, find_term, set_up
from pyrdiag.checks.linearity.resamples import error_source
from pyrdiag.checks.linearity.statistics import rank_p_values
from pyrdiag.checks.linearity.testing import calibrate, statistics
from pyrdiag.formula import build_model
from pyrdiag.numerics.runner import block_generator, run_blocks, seed_of
from pyrdiag.numerics.threads import one_blas_thread
from validation.harness import has_reference_data, reference_path
from validation.targets import Figure

X = np.arange(1, 201) / 10
LINE = 2 * X + 3
# 5% of 1 + 399 is a whole number, so a test without ties can have a size of exactly 5%.
RESAMPLES = 399
# Power at 5% of an independent prototype: calibrated F, RLRT and combined.
POWER = {
    "1.5 sin(0.1 pi x)": (1.5 * np.sin(0.1 * np.pi * X), (0.62, 0.66, 0.62)),
    "2 ((x - 10)/10)^2": (2 * ((X - 10) / 10) ** 2, (0.63, 0.77, 0.72)),
    "1.5 sin(0.4 pi x)": (1.5 * np.sin(0.4 * np.pi * X), (0.87, 0.25, 0.82)),
    "3 exp(-(x - 7)^2/2)": (3 * np.exp(-((X - 7) ** 2) / 2), (0.66, 0.55, 0.62)),
}


@dataclass(frozen=True)
class Options:
    """Those of `linearity_test`."""

    statistic: str = "combined"
    errors: str = "normal"
    null: str = "linear"
    df_rule: str = "trace"

    @property
    def statistics(self) -> tuple[str, ...]:
        """One set of resamples serves the calibrated F test, the RLRT and their combination."""
        return ("f", "rlrt", "combined") if self.statistic == "combined" else (self.statistic,)


SIZES = {
    "normal errors": Options(),
    "resampled errors": Options(errors="resampled"),
    "wild errors": Options(errors="wild"),
    "constancy": Options(null="constant"),
    "approximate df": Options(df_rule="approximate"),
    "distance between the fits": Options(statistic="distance"),
}


def outcomes(design: Problem, y: np.ndarray, seed: int, options: Options) -> dict[str, float]:
    """The p-values of `linearity_test`, without decomposing the smoother again for each y."""
    effects = y @ design.spectrum.linear
    problem = replace(
        design,
        residuals=y - design.spectrum.linear @ effects,
        slope_effect=float(design.slope_direction @ effects),
    )
    resamples = error_source(problem, options.errors).draw(block_generator(seed, 0), RESAMPLES)
    observed, resampled = (
        statistics(problem.smoother, responses, options.statistic)
        for responses in (problem.observed, resamples)
    )
    pooled = {name: np.append(observed[name], resampled[name]) for name in observed}
    found = {name: calibrate(pooled, name)[1] for name in options.statistics}
    if options.statistic == "combined":
        # The data are exchangeable with normal resamples, so this share is the size given the pool.
        smaller_p = calibrate(pooled, "combined")[0]
        found["share rejected"] = float(np.mean(rank_p_values(-smaller_p) <= 0.05))
    return found | {"naive": float(observed["naive_p"][0])}


def simulate(
    mean: Any, spread: Any, options: Options, samples: int, seed: int, n_jobs: int
) -> pd.DataFrame:
    @one_blas_thread()
    def block(rng: np.random.Generator, count: int) -> list[dict[str, float]]:
        draws = [(rng.normal(mean, spread, len(X)), seed_of(rng)) for _ in range(count)]
        first, first_seed = {"x": X, "y": draws[0][0]}, draws[0][1]
        model = build_model("y ~ x", first)
        design = set_up(
            LinearPart(model), find_term(model, "x"), null=options.null, df_rule=options.df_rule
        )
        trials = [outcomes(design, y, resampling_seed, options) for y, resampling_seed in draws]
        for name in options.statistics:
            asked = vars(replace(options, statistic=name))
            test = rd.linearity_test("y ~ x", first, n_resamples=RESAMPLES, rng=first_seed, **asked)
            if test.p_value != trials[0][name]:
                raise AssertionError(f"The study's p-value is not linearity_test's, with {asked}.")
        return trials

    blocks = run_blocks(
        block, samples, block_size=250, seed=seed, n_jobs=n_jobs, prefer="processes"
    )
    return pd.DataFrame([trial for trials in blocks for trial in trials])


def typhoons() -> Iterator[Figure]:
    """The paper's example: is the yearly number of typhoons from 1951 to 2008 constant?"""
    data = pd.read_csv(reference_path("typhoons.csv")).query("year <= 2008")
    test = rd.linearity_test(
        "count ~ year", data, null="constant", statistic="f", n_resamples=99_999, rng=1
    )
    yield Figure("typhoons: naive p-value", test.naive_p_value, 0.006485, 0.006495, "paper 0.00649")
    yield Figure("typhoons: critical p-value", test.critical_p, detail="paper 0.00357")
    yield Figure("typhoons: bootstrap p-value", test.p_value)
    below = (test.resamples["naive_p"] < 0.00357).mean()
    yield Figure("typhoons: share of resamples below the paper's critical p-value", below)


def run(full: bool, n_jobs: int, seed: int = 1) -> Iterator[Figure]:
    samples = 20_000 if full else 500
    # Each setting draws its own samples, so that one unlucky set cannot move every row.
    seeds = itertools.count(100 * seed)
    # By Bonferroni, tests that are all exact miss this band somewhere in at most 1% of runs.
    judged = sum(len(options.statistics) for options in SIZES.values())
    margin = -special.ndtri(0.01 / judged / 2) * math.sqrt(0.05 * 0.95 / samples)
    for setting, options in SIZES.items():
        mean = 3 if options.null == "constant" else LINE
        trials = simulate(mean, 3, options, samples, next(seeds), n_jobs)
        rates = (trials <= 0.05).mean()
        for name in options.statistics:
            yield Figure(f"size, {setting}: {name}", rates[name], 0.05 - margin, 0.05 + margin)
        if options.errors == "normal" and options.statistic == "combined":
            yield Figure(f"size, {setting}: naive F test", rates["naive"])
        if options == Options():
            yield Figure("size of combined that its ties imply", trials["share rejected"].mean())
    samples //= 2
    margin = 3 * math.sqrt(0.05 * 0.95 / samples)
    for errors, most in (("normal", math.inf), ("wild", 0.06 + margin)):
        trials = simulate(LINE, 0.3 * X, Options(errors=errors), samples, next(seeds), n_jobs)
        rate = (trials["combined"] <= 0.05).mean()
        yield Figure(f"size with sd 0.3 x, {errors} errors: combined", rate, high=most)
    margin = 0.03 if full else 0.03 + 3 * math.sqrt(0.25 / samples)
    for shape, (departure, expected) in POWER.items():
        trials = simulate(LINE + departure, 3, Options(), samples, next(seeds), n_jobs)
        rates = (trials <= 0.05).mean()
        for name, power in zip(("f", "rlrt", "combined"), expected, strict=True):
            yield Figure(f"power, {shape}: {name}", rates[name], power - margin, power + margin)
    if has_reference_data():
        yield from typhoons()
    else:
        print("  typhoons: not run, since there are no reference data")
