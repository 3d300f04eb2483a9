"""Small fits beside R's plain lm and nls: the cost of each step of a bootstrap."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import agreement, in_turns, speedup, time_python, time_r
from validation.benchmarks.nls import FORMULA, START, biexponential
from validation.targets import Figure

_ROUNDS = 5


def _groups() -> pd.DataFrame:
    generator = np.random.default_rng(1)
    x, y = generator.normal(size=(2, 1_000))
    return pd.DataFrame(
        {"x": x, "y": y, "g": [f"g{k:02}" for k in generator.integers(0, 50, 1_000)]}
    )


def _beside_r(
    name: str, job: Callable[[], rd.Fit], code: str, data: pd.DataFrame, tolerance: float
) -> Iterator[Figure]:
    ours, peer = in_turns(
        partial(time_python, job, repeats=100),
        partial(time_r, code, {"d": data}, answer="coef(result)", repeats=100),
        _ROUNDS,
    )
    yield speedup(name, ours, peer, 1)
    yield agreement(name, ours.value.coef, peer.value, tolerance)


def run() -> Iterator[Figure]:
    groups = _groups()
    for name, formula, data in (
        ("lm, mtcars", "mpg ~ wt + factor(cyl)", rd.datasets.load("mtcars")),
        ("lm, n = 1,000, 50 levels as text", "y ~ x + g", groups),
        ("lm, n = 1,000, 50 categories", "y ~ x + g", groups.astype({"g": "category"})),
    ):
        yield from _beside_r(name, partial(rd.lm, formula, data), f"lm({formula}, d)", data, 1e-12)
    for name, formula, data, start in (
        ("nls, n = 50", FORMULA, biexponential(50), START),
        ("nls, cars", "dist ~ a * speed^b", rd.datasets.load("cars"), {"a": 1, "b": 1}),
    ):
        values = ", ".join(f"{parameter} = {value}" for parameter, value in start.items())
        code = f"nls({formula}, d, list({values}))"
        yield from _beside_r(name, partial(rd.nls, formula, data, start), code, data, 1e-5)
