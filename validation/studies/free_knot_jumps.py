"""Free knots: false jumps and errors on smooth curves, and how often true jumps are found."""

import math
import warnings
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from pyrdiag.numerics.types import Floats
from validation.targets import Figure

Generator = np.random.Generator
SD = 0.3
FRESH = (np.arange(2000) + 0.5) / 2000
CURVES: dict[str, Callable[[Floats], Floats]] = {
    "line": lambda x: 2 * x,
    "arch": lambda x: np.sin(3 * x),
    "wave": lambda x: np.sin(2 * np.pi * x),
    "two waves": lambda x: np.sin(4 * np.pi * x),
    "peak": lambda x: x + 2 * np.exp(-30 * (x - 0.5) ** 2),
    "sigmoid": lambda x: 2 * special.expit(12 * (x - 0.5)),
}
NOISES: dict[str, Callable[[Generator, Floats], Floats]] = {
    "t on 3 df": lambda rng, x: SD * rng.standard_t(3, len(x)),
    "growing spread": lambda rng, x: rng.normal(0, 0.05 + 0.6 * x),
    "normal": lambda rng, x: rng.normal(0, SD, len(x)),
    "skewed": lambda rng, x: rng.exponential(SD, len(x)) - SD,
}
# The targets are for these.
HARD_NOISES = ("t on 3 df", "growing spread")


def _jumps(fit: rd.FreeKnotFit) -> pd.DataFrame:
    return fit.knot_table[fit.knot_table["kind"] == "jump"]


def _on_a_smooth_curve(rng: Generator, curve: str, noise: str) -> dict[str, float]:
    x = rng.random(180)
    data = {"x": x, "y": CURVES[curve](x) + NOISES[noise](rng, x)}
    fits = {
        "robust": rd.free_knot_gam("y ~ s(x)", data, rng=rng),
        "paper": rd.free_knot_gam("y ~ s(x)", data, criterion="paper", rng=rng),
    }
    row = {f"{name} jump": len(_jumps(fit)) > 0 for name, fit in fits.items()}
    for name, fit in (*fits.items(), ("gam", rd.gam("y ~ s(x)", data))):
        row[name] = np.mean((fit.predict({"x": FRESH}) - CURVES[curve](FRESH)) ** 2)
    return row | {"allowed": bool(fits["robust"].notes)}


def _with_a_jump(rng: Generator, curve: str, n: int, size: float) -> dict[str, float]:
    """The jump goes up or down, at a random place. It is found if one is named within 0.05."""
    x, place = rng.random(n), rng.uniform(0.2, 0.8)
    step = rng.choice([-size, size]) * SD * (x > place)
    data, row = {"x": x, "y": CURVES[curve](x) + step + rng.normal(0, SD, n)}, {}
    for criterion in ("paper", "robust"):
        jumps = _jumps(rd.free_knot_gam("y ~ s(x)", data, criterion=criterion, rng=rng))
        row[criterion] = ((jumps["position"] - place).abs() < 0.05).any()
    covers = (jumps["position_low"] <= place) & (place <= jumps["position_high"])
    return row | {"covers": covers.any() if len(jumps) else math.nan}


def _with_a_kink(rng: Generator, change: float) -> dict[str, float]:
    x = rng.random(300)
    data = {"x": x, "y": np.sin(3 * x) + change / 2 * np.abs(x - 0.6) + rng.normal(0, 0.1, 300)}
    row = {}
    for criterion in ("robust", "paper"):
        table = rd.free_knot_gam("y ~ s(x)", data, criterion=criterion, rng=rng).knot_table
        row[criterion] = ((table["position"][table["kind"] == "kink"] - 0.6).abs() < 0.05).any()
    return row


def run(full: bool, n_jobs: int, seed: int = 2010) -> Iterator[Figure]:
    samples, streams = 200 if full else 10, iter(range(1000 * seed, 1000 * (seed + 1)))
    # The small run can only show a gross fault.
    chance = 0.0 if full else 0.3

    def means(trial: Callable[..., dict[str, float]], *design: object) -> pd.Series:
        def block(rng: Generator, count: int) -> list[dict[str, float]]:
            with warnings.catch_warnings(action="ignore", category=rd.PyrdiagWarning):
                return [trial(rng, *design) for _ in range(count)]

        options = {"block_size": 10, "seed": next(streams), "n_jobs": n_jobs, "prefer": "processes"}
        blocks = run_blocks(block, samples, **options)
        return pd.DataFrame([row for rows in blocks for row in rows], dtype=float).mean()

    for noise, curve in product(NOISES, CURVES):
        found, name = means(_on_a_smooth_curve, curve, noise), f"{noise}, {curve}"
        most = (1.5 if full else 4, 0.05 + chance) if noise in HARD_NOISES else (math.inf, math.inf)
        detail = f"paper {found['paper'] / found['gam']:.3g}; allowance in {found['allowed']:.0%}"
        ratio = found["robust"] / found["gam"]
        yield Figure(f"{name}: MSE on fresh x over gam's", ratio, high=most[0], detail=detail)
        detail = f"paper {found['paper jump']:.3g}"
        yield Figure(f"{name}: a false jump", found["robust jump"], high=most[1], detail=detail)
    for curve, n, size in (*((curve, 100, 4) for curve in CURVES), ("arch", 1000, 1)):
        found, name = means(_with_a_jump, curve, n, size), f"{curve}, a jump of {size} sd, n = {n}"
        least, detail = 0.9 - chance if n == 100 else -math.inf, f"paper {found['paper']:.3g}"
        yield Figure(f"{name}: found", found["robust"], least, detail=detail)
        yield Figure(f"{name}: the interval covers", found["covers"], 0.9 - chance)
    for change in (4, 10, 24):
        found = means(_with_a_kink, change)
        detail = f"paper {found['paper']:.3g}"
        yield Figure(f"a kink of {change}, n = 300: named", found["robust"], detail=detail)
    nile = rd.datasets.load("nile")
    places = (_jumps(rd.free_knot_gam("flow ~ s(year)", nile, rng=rng)) for rng in range(samples))
    is_found = [table["position"].tolist() == [1898.5] for table in places]
    yield Figure("the Nile: seeds that find just the fall after 1898", np.mean(is_found), 0.95)
