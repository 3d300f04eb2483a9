"""How often the intervals that R lacks cover the truth, at the nominal 95%."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from validation.targets import Figure


def _median(n: int, exact: bool, generator: np.random.Generator) -> bool:
    low, high = rd.median_ci(generator.exponential(size=n), exact=exact).conf_int
    return low <= math.log(2) <= high


def _two_medians(m: int, n: int, generator: np.random.Generator) -> bool:
    low, high = rd.median_ci(generator.normal(1, 1, m), generator.normal(0, 1, n)).conf_int
    return low <= 1 <= high


def _ratio(denominator: float, generator: np.random.Generator) -> bool:
    samples = generator.normal(2 * denominator, 1, 5), generator.normal(denominator, 1, 6)
    return any(low <= 2 <= high for low, high in rd.fieller_ci(*samples).conf_set)


# Each interval with the coverage that it should have: Fieller's is exact, the others about 95%.
_TRIALS = {
    "median, n = 11": (partial(_median, 11, False), 0.93, 1.0),
    "median, n = 100": (partial(_median, 100, False), 0.94, 0.97),
    "median, exact, n = 11": (partial(_median, 11, True), 0.95, 1.0),
    "difference of medians, 6 and 5": (partial(_two_medians, 6, 5), 0.93, 1.0),
    "difference of medians, 60 and 50": (partial(_two_medians, 60, 50), 0.93, 0.97),
    "Fieller, denominator far from 0": (partial(_ratio, 10.0), 0.95, 0.95),
    "Fieller, denominator near 0": (partial(_ratio, 0.5), 0.95, 0.95),
}


def _count(trial: Callable[..., bool], generator: np.random.Generator, count: int) -> int:
    return sum(trial(generator) for _ in range(count))


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    total = 10_000 if full else 2_000
    margin = 3.3 * math.sqrt(0.95 * 0.05 / total)
    for seed, (name, (trial, low, high)) in enumerate(_TRIALS.items()):
        task = partial(_count, trial)
        counts = run_blocks(
            task, total, block_size=200, seed=seed, n_jobs=n_jobs, prefer="processes"
        )
        yield Figure(f"coverage: {name}", sum(counts) / total, low - margin, high + margin)
