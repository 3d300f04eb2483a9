"""free_knot_gam on doppler + bumps, against mgcv's adaptive smoother."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pyrdiag as rd
from validation.benchmarks._measure import growth, speedup, time_python, time_r
from validation.studies._signals import doppler_and_bumps, heavisine
from validation.targets import Figure

FORMULA = "y ~ s(x1) + s(x2)"


def _at_a_fixed_penalty(n: int) -> Callable[[], Any]:
    rng = np.random.default_rng(2)
    x, z = rng.random((2, n))
    data = {"x1": x, "x2": z, "y": heavisine(x) + 8 * np.abs(z - 0.4) + rng.standard_normal(n)}
    return lambda: rd.free_knot_gam(FORMULA, data, penalty=8)


def run() -> Iterator[Figure]:
    data = doppler_and_bumps(1000, np.random.default_rng(1))
    adaptive = 'gam(y ~ s(x1, bs = "ad", k = 100) + s(x2, bs = "ad", k = 100))'
    peer = time_r(adaptive, data, packages=["mgcv"], answer="fitted(result)", repeats=1)
    peer_error = np.mean((peer.value - data["truth"]) ** 2)
    for name, options, repeats, target in (
        ("a fixed penalty", {"penalty": 8}, None, 20),
        ("AMSC selection", {"rng": 1}, 1, 1),
    ):
        ours = time_python(lambda o=options: rd.free_knot_gam(FORMULA, data, **o), repeats=repeats)
        yield speedup(f"free_knot_gam, {name}, n = 1,000", ours, peer, target)
        error = np.mean((ours.value.fitted - data["truth"]) ** 2)
        yield Figure(f"free_knot_gam, {name}: MSE", error, high=peer_error, detail="bound: mgcv's")
    yield from growth("free_knot_gam, a fixed penalty", _at_a_fixed_penalty, 1000)
