"""smooth_spline against R and scatter-smooth; its growth, and that of the linearity test."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pyrdiag as rd
from validation.benchmarks._measure import agreement, growth, speedup, time_python, time_r
from validation.targets import Figure


def sample(n: int, rng: np.random.Generator, amplitude: float = 3) -> dict[str, np.ndarray]:
    x = rng.uniform(0, 20, n)
    return {"x": x, "y": 2 * x + 3 + amplitude * np.sin(0.1 * np.pi * x) + rng.normal(0, 3, n)}


def _spline(n: int, target: float) -> Iterator[Figure]:
    data = sample(n, np.random.default_rng(2))
    name = f"smooth_spline, GCV, n = {n:,}"
    ours = time_python(lambda: rd.smooth_spline(data["x"], data["y"]))
    peer = time_r("smooth.spline(x, y)", data, answer="result$y")
    yield speedup(name, ours, peer, target)
    yield agreement(name, ours.value.y, peer.value, 1e-6)
    if n > 1000:
        from scatter_smooth import SplineSmoother

        def other() -> np.ndarray:
            smoother = SplineSmoother(x=data["x"], n_knots=len(ours.value.knots) - 6)
            smoother.solve_gcv(data["y"])
            return smoother.predict(np.linspace(1, 19, 50))

        rival = time_python(other, repeats=3)
        yield speedup(f"{name}, scatter-smooth", ours, rival, target)
        curve = ours.value.predict(np.linspace(1, 19, 50))
        yield agreement(f"{name}, scatter-smooth", curve, rival.value, 1e-2)


def _job(function: Callable[[dict[str, np.ndarray]], Any]) -> Callable[[int], Callable[[], Any]]:
    def prepare(n: int) -> Callable[[], Any]:
        data = sample(n, np.random.default_rng(3))
        return lambda: function(data)

    return prepare


def run() -> Iterator[Figure]:
    yield from _spline(1_000_000, 10)
    yield from _spline(200, 1)
    jobs = {
        "smooth_spline": lambda data: rd.smooth_spline(**data),
        "smooth_spline, all knots": lambda data: rd.smooth_spline(**data, all_knots=True),
        "linearity_test": lambda data: rd.linearity_test("y ~ x", data, rng=0),
        "linearity_test, wild": lambda data: rd.linearity_test("y ~ x", data, errors="wild", rng=0),
    }
    for name, function in jobs.items():
        yield from growth(name, _job(function), 10_000)
