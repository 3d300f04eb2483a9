"""nls and compartment_fit, beside R and as n grows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import agreement, growth, speedup, time_python, time_r
from validation.cases._nls_forms import CURVES, curve_data
from validation.targets import Figure

FORMULA = "y ~ A * exp(-a * t) + B * exp(-b * t)"
START = {"A": 1000, "a": 0.15, "B": 400, "b": 0.03}


def biexponential(n: int) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    t = generator.uniform(0, 100, n)
    return pd.DataFrame(
        {
            "t": t,
            "y": 1300 * np.exp(-0.12 * t) + 300 * np.exp(-0.025 * t) + generator.normal(0, 5, n),
        }
    )


def _self_starting(curve: str, n: int, target: float, repeats: int) -> Iterator[Figure]:
    """The inputs start just above the first of the cases', since R's start fails at zero."""
    formula, name = f"y ~ {curve}", f"{curve.partition('(')[0]}, n = {n:,}"
    data = curve_data(curve, n + n // 50)[n // 50 :]
    ours = time_python(partial(rd.nls, formula, data), repeats=repeats)
    peer = time_r(f"nls({formula}, d)", {"d": data}, answer="deviance(result)", repeats=repeats)
    yield speedup(name, ours, peer, target)
    yield agreement(name, ours.value.deviance, peer.value, 1e-8)


def run() -> Iterator[Figure]:
    start = ", ".join(f"{name} = {value}" for name, value in START.items())
    data = biexponential(100_000)
    ours = time_python(partial(rd.nls, FORMULA, data, start=START))
    peer = time_r(
        f"summary(nls({FORMULA}, d, list({start})))", {"d": data}, answer="coef(result)[, 1]"
    )
    yield speedup("nls, n = 100,000", ours, peer)
    yield agreement("nls, n = 100,000", ours.value.coef, peer.value, 1e-5)
    ours = time_python(partial(rd.compartment_fit, "y ~ t", data))
    peer = time_r("summary(nls(y ~ SSbiexp(t, A, a, B, b), d))", {"d": data}, answer="result$sigma")
    yield speedup("compartment_fit beside SSbiexp, n = 100,000", ours, peer)
    yield agreement("compartment_fit, sigma", ours.value.sigma, peer.value, 1e-5)
    for curve in CURVES:
        yield from _self_starting(curve, 100, 1, 30)
        if curve.startswith(("SSlogis", "SSmicmen", "SSweibull")):
            yield from _self_starting(curve, 100_000, 2, 3)
    yield from growth(
        "nls", lambda n: partial(rd.nls, FORMULA, biexponential(n), start=START), 10_000
    )
    yield from growth(
        "compartment_fit", lambda n: partial(rd.compartment_fit, "y ~ t", biexponential(n)), 10_000
    )
