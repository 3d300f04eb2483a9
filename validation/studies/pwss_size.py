"""Size and power of the test of phi = 1, also with a flat mean, a large level or heavy tails."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from validation.targets import Figure

LINEAR = "y ~ a + b + c"
SMOOTH = "y ~ s(a, k = 10) + s(b, k = 10) + s(c, k = 10)"
ERRORS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(5)": lambda rng, n: rng.standard_t(5, n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "contaminated": lambda rng, n: rng.normal(0, np.where(rng.uniform(size=n) < 0.05, 3, 1)),
}


@dataclass(frozen=True)
class Setting:
    """y = level + signal * shape + errors * exp(tilt * centred shape).

    The shape is sin(4 a) + b, or 2 a + b if it `is_straight`.
    """

    formula: str
    level: float
    signal: float
    errors: str = "normal"
    tilt: float = 0.0
    is_straight: bool = False


NORMAL = {
    "flat mean, three smooths": Setting(SMOOTH, 10, 0),
    "flat mean at level 1e6, linear": Setting(LINEAR, 1e6, 0),
    "weak mean at level 1e6, three smooths": Setting(SMOOTH, 1e6, 0.25),
    "curved mean, three smooths": Setting(SMOOTH, 10, 2),
}


def rejections(setting: Setting, n: int, samples: int, n_jobs: int) -> tuple[float, str]:
    """The share that the test rejects at 5%, and in words those of two simpler statistics."""

    def trial(rng: np.random.Generator) -> tuple[float, ...]:
        a, b, c = rng.uniform(size=(3, n))
        shape = (2 * a if setting.is_straight else np.sin(4 * a)) + b
        mean = setting.level + setting.signal * shape
        spread = np.exp(setting.tilt * (shape - shape.mean()))
        # About one t(3) error in a million is large enough to make y negative.
        while (y := mean + ERRORS[setting.errors](rng, n) * spread).min() <= 0:
            continue
        fit = rd.pwss(setting.formula, {"a": a, "b": b, "c": c, "y": y})
        statistic = fit.homoscedasticity.statistic
        return statistic, statistic * fit.null_tail_factor / fit.tail_factor, fit.likelihood_ratio

    def block(rng: np.random.Generator, count: int) -> list[tuple[float, ...]]:
        with warnings.catch_warnings(action="ignore", category=rd.PyrdiagWarning):
            return [trial(rng) for _ in range(count)]

    seed = n + int(setting.level + 100 * setting.signal) + 1000 * list(ERRORS).index(setting.errors)
    blocks = run_blocks(block, samples, block_size=25, seed=seed, n_jobs=n_jobs, prefer="processes")
    rate, at_estimate, plain = (special.chdtrc(1, np.vstack(blocks)) < 0.05).mean(axis=0)
    return rate, f"with tail_factor {at_estimate:.4g}; plain likelihood ratio {plain:.4g}"


def figures(n: int, samples: int, n_jobs: int) -> Iterator[Figure]:
    def size(name: str, setting: Setting, count: int, low: float, high: float) -> Figure:
        """The true size should lie from `low` to `high`; three standard errors are added."""
        margin = 3 * math.sqrt(0.05 * 0.95 / count)
        rate, detail = rejections(setting, n, count, n_jobs)
        return Figure(f"size, n = {n}, {name}", rate, low - margin, high + margin, detail)

    for name, setting in NORMAL.items():
        yield size(name, setting, samples, 0.05, 0.05)
    # Here the plain ratio is nearly exact and the tail factor, being at least 1, can only lower the
    # size. It takes many samples to tell that small shortfall from a large one.
    straight = Setting(LINEAR, 100, 2, is_straight=True)
    yield size("straight mean, linear, normal errors", straight, 10 * samples, 0.042, 0.05)
    # With other errors the test is only asymptotically right, the more slowly the wilder they are.
    slacks = {"t(5)": 0.01, "t(3)": 0.02, "exponential": 0.02, "contaminated": 0.02}
    for errors, slack in slacks.items():
        setting = replace(straight, errors=errors)
        name = f"straight mean, linear, {errors} errors"
        yield size(name, setting, 2 * samples, 0.05 - slack, 0.05 + slack)
    name = "curved mean, three smooths, t(5) errors"
    yield size(name, Setting(SMOOTH, 100, 2, "t(5)"), samples, 0.04, 0.06)
    # Not sizes: the line misses the curve, and what it misses counts as unequal variance.
    for errors in ("normal", "t(5)"):
        rate, detail = rejections(Setting(LINEAR, 100, 2, errors), n, samples, n_jobs)
        yield Figure(
            f"rejected, n = {n}, curved mean, linear, {errors} errors", rate, detail=detail
        )
    power, detail = rejections(Setting(SMOOTH, 1e6, 2, tilt=0.5), n, samples // 2, n_jobs)
    least = 0.7 if n >= 100 else -math.inf
    yield Figure(f"power, n = {n}, level 1e6, sd exp(mean / 4)", power, least, detail=detail)


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    for n in (30, 100, 500) if full else (200,):
        yield from figures(n, 1000 if full else 60, n_jobs)
