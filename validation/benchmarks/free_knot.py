"""free_knot_gam on doppler + bumps, against mgcv's adaptive smoother."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import pyrdiag as rd
from validation.benchmarks._measure import Timing, growth, speedup, time_python, time_r
from validation.studies._signals import doppler_and_bumps, heavisine
from validation.targets import Figure

FORMULA = "y ~ s(x1) + s(x2)"
_SAMPLES = 5


def _at_a_fixed_penalty(n: int) -> Callable[[], Any]:
    rng = np.random.default_rng(2)
    x, z = rng.random((2, n))
    data = {"x1": x, "x2": z, "y": heavisine(x) + 8 * np.abs(z - 0.4) + rng.standard_normal(n)}
    return lambda: rd.free_knot_gam(FORMULA, data, penalty=8)


def _mean(timings: list[Timing]) -> Timing:
    seconds = float(np.mean([timing.seconds for timing in timings]))
    return Timing(seconds, max(timing.megabytes for timing in timings), None)


def run() -> Iterator[Figure]:
    """mgcv's time varies tenfold from sample to sample, so times are means of several."""
    samples = [doppler_and_bumps(1000, np.random.default_rng(seed)) for seed in range(_SAMPLES)]
    adaptive = 'gam(y ~ s(x1, bs = "ad", k = 100) + s(x2, bs = "ad", k = 100))'
    peers = [
        time_r(adaptive, data, packages=["mgcv"], answer="fitted(result)", repeats=1)
        for data in samples
    ]
    truths = np.array([data["truth"] for data in samples])
    peer_error = np.mean((np.array([peer.value for peer in peers]) - truths) ** 2)
    each = ", ".join(f"{peer.seconds:.3g}" for peer in peers)
    yield Figure('mgcv, bs = "ad", k = 100: MSE', peer_error, detail=f"seconds: {each}")
    for name, options, target in (
        ("a fixed penalty", {"penalty": 8}, 20),
        ("AMSC selection", {"rng": 1}, 1),
    ):
        jobs = [partial(rd.free_knot_gam, FORMULA, data, **options) for data in samples]
        ours = [time_python(job, repeats=1) for job in jobs]
        yield speedup(f"free_knot_gam, {name}, n = 1,000", _mean(ours), _mean(peers), target)
        error = np.mean((np.array([timing.value.fitted for timing in ours]) - truths) ** 2)
        yield Figure(f"free_knot_gam, {name}: MSE", error, high=peer_error, detail="bound: mgcv's")
    yield from growth("free_knot_gam, a fixed penalty", _at_a_fixed_penalty, 1000)
