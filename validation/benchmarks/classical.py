"""The rank tests with their intervals, beside R and as n grows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import pyrdiag as rd
from validation.benchmarks._measure import agreement, growth, speedup, time_python, time_r
from validation.targets import Figure

_JOBS: dict[str, Callable[[np.ndarray, np.ndarray], Any]] = {
    "signed rank with interval": lambda x, y: rd.wilcox_test(x, conf_int=True),
    "rank sum with interval": lambda x, y: rd.wilcox_test(x, y, conf_int=True),
    "rank sum with interval, tied": lambda x, y: rd.wilcox_test(
        x.round(), y.round(), conf_int=True
    ),
    "Spearman": partial(rd.cor_test, method="spearman"),
    "Kendall": partial(rd.cor_test, method="kendall"),
    "Friedman": lambda x, y: rd.friedman_test(np.column_stack([x, y, x * y])),
    "median_ci": rd.median_ci,
    "t_test": rd.t_test,
}


def _samples(n: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(1)
    return generator.normal(0.3, 1, n), generator.normal(0, 1, n)


def run() -> Iterator[Figure]:
    x, y = _samples(20_000)
    ours = time_python(partial(rd.wilcox_test, x, y, conf_int=True))
    peer = time_r(
        "wilcox.test(x, y, conf.int = TRUE)", {"x": x, "y": y}, answer="c(result$conf.int)"
    )
    name = "rank sum with interval, n = 20,000 each"
    yield speedup(name, ours, peer, 1)
    # R searches for the limits to 1e-4.
    yield agreement(name, ours.value.conf_int, peer.value, 1e-3)
    for name, job in _JOBS.items():
        yield from growth(name, lambda n, job=job: partial(job, *_samples(n)), 5_000)
