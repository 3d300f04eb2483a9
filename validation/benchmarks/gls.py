"""gls beside nlme's, and one long series as n grows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import pyrdiag as rd
from validation.benchmarks._measure import agreement, growth, in_turns, speedup, time_python, time_r
from validation.targets import Figure

FORMULA = "y ~ x + z"
AR1 = "corAR1(form = ~ t | id)"
STRUCTURES = {
    "AR(1)": (AR1, None),
    "ARMA(1,1)": ("corARMA(form = ~ t | id, p = 1, q = 1)", None),
    "compound symmetry": ("corCompSymm(form = ~ 1 | id)", None),
    "AR(1) and varPower": (AR1, "varPower()"),
}


def series(n: int, length: int) -> pd.DataFrame:
    """Groups of `length` rows with ARMA(1,1) errors, whose variance grows with the mean."""
    generator = np.random.default_rng(1)
    shocks = generator.normal(size=(n // length, length + 50))
    errors = signal.lfilter([1, 0.3], [1, -0.6], shocks)[:, 50:].ravel()
    x, z = generator.uniform(0, 4, (2, n))
    mean = 5 + 2 * x + z
    group, time = np.divmod(np.arange(n), length)
    y = mean + 0.3 * np.sqrt(mean) * errors
    return pd.DataFrame({"y": y, "x": x, "z": z, "t": time, "id": group})


def _beside_nlme(name: str, n: int, target: float, repeats: int, rounds: int) -> Iterator[Figure]:
    data, (correlation, weights) = series(n, 10), STRUCTURES[name]
    job = partial(rd.gls, FORMULA, data, correlation=correlation, weights=weights)
    code = f"gls({FORMULA}, d, {correlation}, {weights or 'NULL'})"
    ours, peer = in_turns(
        partial(time_python, job, repeats=repeats),
        partial(
            time_r, code, {"d": data}, packages=["nlme"], answer="coef(result)", repeats=repeats
        ),
        rounds,
    )
    yield speedup(f"gls, {name}, n = {n:,}", ours, peer, target)
    yield agreement(f"gls, {name}, n = {n:,}", ours.value.coef, peer.value, 1e-5)


def run() -> Iterator[Figure]:
    for name in STRUCTURES:
        yield from _beside_nlme(name, 100, 1, repeats=15, rounds=5)
        yield from _beside_nlme(name, 100_000, 2, repeats=3, rounds=1)
    yield from growth(
        "gls, one AR(1) series",
        lambda n: partial(rd.gls, FORMULA, series(n, n), correlation="corAR1(form = ~ t)"),
        10_000,
    )
