"""The whole search of pwss beside one REML fit by mgcv, and its growth."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import agreement, growth, speedup, time_python, time_r
from validation.targets import Figure

ONE_SMOOTH = "y ~ s(a, k = 50)"
THREE_SMOOTHS = "y ~ s(a, k = 10) + s(b, k = 10) + s(c, k = 10)"


def sample(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(n)
    data = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["a", "b", "c"])
    return data.assign(y=np.exp(rng.normal(np.sin(5 * data["a"]), 0.2)))


def search(formula: str, data: pd.DataFrame) -> Callable[[], Any]:
    """The search over phi and the smoothing, with the test and its reading."""
    return lambda: rd.pwss(formula, data).reading


def run() -> Iterator[Figure]:
    jobs = (("one smooth", ONE_SMOOTH, 200, 0.5), ("three smooths", THREE_SMOOTHS, 500, -np.inf))
    for label, formula, n, target in jobs:
        data, name = sample(n), f"pwss, {label}, n = {n}"
        in_r = formula.replace(")", ", bs = 'cr')")
        peer = time_r(
            f"gam({in_r}, data = data, method = 'REML')",
            {"data": data},
            packages=["mgcv"],
            answer="fitted(result)",
        )
        yield speedup(f"{name}, against one gam", time_python(search(formula, data)), peer, target)
        additive = rd.pwss(formula, data, phi=1).fitted
        yield agreement(f"{name}, at phi = 1", additive, peer.value, 1e-4)
    yield from growth("pwss", lambda n: search(ONE_SMOOTH, sample(n)), 1_000)
