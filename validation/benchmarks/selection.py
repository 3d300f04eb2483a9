"""step against R's, on the same path."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import agreement, speedup, time_python, time_r
from validation.targets import Figure

# The model's function, rows, predictors, and whether the search starts from a constant.
_SEARCHES = (
    ("lm", 100, 10, False),
    ("lm", 100, 10, True),
    ("lm", 20_000, 20, False),
    ("lm", 20_000, 20, True),
    ("glm", 100, 10, False),
    ("glm", 10_000, 12, False),
)


def sample(n: int, p: int, is_binary: bool) -> pd.DataFrame:
    """Every second predictor has an effect."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    y = 0.5 * x[:, ::2].sum(axis=1) + rng.logistic(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(y=1.0 * (y > 0) if is_binary else y)


def run() -> Iterator[Figure]:
    for function, n, p, is_forward in _SEARCHES:
        data = sample(n, p, function == "glm")
        start, scope = "y ~ 1" if is_forward else "y ~ .", "~ " + " + ".join(data.columns[:p])
        options = {"family": "binomial"} if function == "glm" else {}
        fit, repeats = getattr(rd, function)(start, data, **options), 15 if n < 1000 else 3
        ours = time_python(
            partial(rd.step, fit, scope if is_forward else None, trace=0), repeats=repeats
        )
        peer = time_r(
            f"step(fit, {scope + ', ' if is_forward else ''}trace = 0)",
            {"d": data},
            setup=f"fit <- {function}({start}, data = d{', family = binomial' * bool(options)})",
            answer="result$anova$AIC",
            repeats=repeats,
        )
        name = f"step of {function} {'up' if is_forward else 'down'}, n = {n:,}, p = {p}"
        yield speedup(name, ours, peer, 1)
        yield agreement("the path's AIC", ours.value.anova["aic"], peer.value, 1e-8)
