"""Size and power of the test of phi = 1, also where the mean is flat or its level is large."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import special

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from validation.targets import Figure

LINEAR = "y ~ a + b + c"
SMOOTH = "y ~ s(a, k = 10) + s(b, k = 10) + s(c, k = 10)"
# The formula, the response's level, and the size of the signal beside errors of sd 1.
Setting = tuple[str, float, float]
SETTINGS = {
    "flat mean, three smooths": (SMOOTH, 10.0, 0.0),
    "flat mean at level 1e6, linear": (LINEAR, 1e6, 0.0),
    "weak mean at level 1e6, three smooths": (SMOOTH, 1e6, 0.25),
    "curved mean, three smooths": (SMOOTH, 10.0, 2.0),
}


def rejections(
    setting: Setting, n: int, samples: int, n_jobs: int, tilt: float = 0.0, tails: bool = False
) -> np.ndarray:
    """The share rejected at 5%, by the test and by the plain ratio. `tilt` makes sd follow mean."""
    formula, level, signal = setting

    def trial(rng: np.random.Generator) -> tuple[float, float]:
        a, b, c = rng.uniform(size=(3, n))
        shape = np.sin(4 * a) + b
        errors = rng.standard_t(5, n) if tails else rng.normal(size=n)
        y = level + signal * shape + errors * np.exp(tilt * (shape - shape.mean()))
        fit = rd.pwss(formula, {"a": a, "b": b, "c": c, "y": y})
        return fit.homoscedasticity.p_value, special.chdtrc(1, fit.likelihood_ratio)

    def block(rng: np.random.Generator, count: int) -> list[tuple[float, float]]:
        with warnings.catch_warnings(action="ignore", category=rd.PyrdiagWarning):
            return [trial(rng) for _ in range(count)]

    seed = n + int(level + 100 * signal)
    blocks = run_blocks(block, samples, block_size=25, seed=seed, n_jobs=n_jobs, prefer="processes")
    return (np.vstack(blocks) < 0.05).mean(axis=0)


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    samples = 1000 if full else 60
    margin = 3 * math.sqrt(0.05 * 0.95 / samples)
    for n in (30, 100, 500) if full else (200,):
        for name, setting in SETTINGS.items():
            size, plain = rejections(setting, n, samples, n_jobs)
            detail = f"plain likelihood ratio {plain:.3f}"
            yield Figure(f"size, n = {n}, {name}", size, 0.05 - margin, 0.05 + margin, detail)
        size, plain = rejections((LINEAR, 100.0, 2.0), n, samples, n_jobs, tails=True)
        detail = f"plain likelihood ratio {plain:.3f}"
        yield Figure(f"size, n = {n}, t errors on 5 df", size, high=0.08 + margin, detail=detail)
        power, plain = rejections((SMOOTH, 1e6, 2.0), n, samples // 4, n_jobs, tilt=0.5)
        least = 0.7 if n >= 100 else -math.inf
        detail = f"plain likelihood ratio {plain:.3f}"
        yield Figure(f"power, n = {n}, level 1e6, sd exp(mean / 4)", power, least, detail=detail)
