"""Influence measures and the ridge path against R, and the growth of the linear diagnostics."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import agreement, growth, speedup, time_python, time_r
from validation.targets import Figure

_K = np.append(0, np.geomspace(0.01, 1e4, 49))
_TESTS = ("dwtest", "bgtest", "bptest", "gqtest", "resettest", "raintest", "harvtest")


@cache
def sample(n: int, p: int) -> pd.DataFrame:
    """p coefficients, the intercept among them, on correlated predictors; y is positive."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p - 1)) + rng.normal(size=(n, 1))
    return pd.DataFrame(x).add_prefix("x").assign(y=20 + x.mean(axis=1) + rng.normal(size=n))


def flagged_influence(fit: Any) -> Any:
    """The flags are computed on demand, and R's `influence.measures` includes them."""
    table = rd.influence(fit)
    return table["cooks_distance"].to_numpy(), table.is_inf


def against_r() -> Iterator[Figure]:
    answer, data = "result$infmat[, 'cook.d']", sample(100_000, 20)
    ours = time_python(partial(flagged_influence, rd.lm("y ~ .", data)))
    peer = time_r(
        "influence.measures(fit)", {"d": data}, setup="fit <- lm(y ~ ., d)", answer=answer
    )
    yield speedup("influence, n = 100,000, p = 20", ours, peer, 1)
    yield agreement("Cook's distances", ours.value[0], peer.value, 1e-8)
    data = sample(1_000_000, 20)
    ours = time_python(lambda: flagged_influence(rd.lm("y ~ .", data)), repeats=3)
    peer = time_r("influence.measures(lm(y ~ ., d))", {"d": data}, answer=answer, repeats=3)
    yield speedup("lm with influence, n = 1,000,000, p = 20", ours, peer, 2)
    yield agreement("Cook's distances", ours.value[0], peer.value, 1e-8)
    peer = time_r("lm.influence(lm(y ~ ., d))", {"d": data}, repeats=3)
    yield speedup("the same against R's bare lm.influence", ours, peer, 2)


def path_of(n: int, p: int) -> Callable[[], Any]:
    data = sample(n, p)
    return lambda: rd.ridge_path("y ~ .", data, k=_K).influential


def on_fit(name: str, n: int) -> Callable[[], Any]:
    return partial(getattr(rd, name), rd.lm("y ~ .", sample(n, 6)))


def run() -> Iterator[Figure]:
    yield from against_r()
    small, large = (time_python(path_of(n, 20), repeats=5) for n in (10_000, 100_000))
    title = "ridge_path, n = 100,000, p = 20, 50 values of k"
    yield Figure(f"{title}: MB", large.megabytes, high=1000, detail=str(large))
    yield Figure("the same: time over that at n = 10,000", large.seconds / small.seconds, high=15)
    sample.cache_clear()
    yield from growth("lm", lambda n: partial(rd.lm, "y ~ .", sample(n, 6)), 10_000)
    yield from growth("ridge", lambda n: partial(rd.ridge, "y ~ .", sample(n, 6), k="gcv"), 10_000)
    yield from growth("ridge_path", partial(path_of, p=6), 3_000)
    for name in ("influence", *_TESTS, "shapiro_test", "boxcox"):
        yield from growth(name, partial(on_fit, name), 10_000)
    sample.cache_clear()
