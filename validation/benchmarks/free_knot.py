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
_SAMPLES = 11


def _at_a_fixed_penalty(n: int) -> Callable[[], Any]:
    rng = np.random.default_rng(2)
    x, z = rng.random((2, n))
    data = {"x1": x, "x2": z, "y": heavisine(x) + 8 * np.abs(z - 0.4) + rng.standard_normal(n)}
    return lambda: rd.free_knot_gam(FORMULA, data, penalty=8)


def _median(timings: list[Timing]) -> Timing:
    seconds = float(np.median([timing.seconds for timing in timings]))
    return Timing(seconds, max(timing.megabytes for timing in timings), None)


def run() -> Iterator[Figure]:
    """mgcv's time varies tenfold from sample to sample, so figures are medians over samples."""
    samples = [doppler_and_bumps(1000, np.random.default_rng(seed)) for seed in range(_SAMPLES)]
    fresh = doppler_and_bumps(20_000, np.random.default_rng(_SAMPLES))

    def error(predictions: list[Any]) -> float:
        return float(np.median(np.mean((np.array(predictions) - fresh["truth"]) ** 2, axis=1)))

    adaptive = 'gam(y ~ s(x1, bs = "ad", k = 100) + s(x2, bs = "ad", k = 100))'
    on_fresh, new = "c(predict(result, list(x1 = a, x2 = b)))", {"a": fresh["x1"], "b": fresh["x2"]}
    peers = [
        time_r(adaptive, data | new, packages=["mgcv"], answer=on_fresh, repeats=1)
        for data in samples
    ]
    peer_error = error([peer.value for peer in peers])
    seconds = sorted(peer.seconds for peer in peers)
    detail = f"from {seconds[0]:.3g} to {seconds[-1]:.3g} s"
    yield Figure('mgcv, bs = "ad", k = 100: MSE on fresh x', peer_error, detail=detail)
    for name, options, target in (
        ("a fixed penalty", {"penalty": 9}, 20),
        ("AMSC selection", {"rng": 1}, 1),
    ):
        jobs = [partial(rd.free_knot_gam, FORMULA, data, **options) for data in samples]
        ours = [time_python(job, repeats=1) for job in jobs]
        yield speedup(f"free_knot_gam, {name}, n = 1,000", _median(ours), _median(peers), target)
        found = error([timing.value.predict(fresh) for timing in ours])
        yield Figure(f"free_knot_gam, {name}: MSE on fresh x", found, high=peer_error)
    yield from growth("free_knot_gam, a fixed penalty", _at_a_fixed_penalty, 1000)
