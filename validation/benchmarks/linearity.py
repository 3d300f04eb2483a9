"""The linearity test, against a vectorised test in base R and against the paper's plain loop."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import pyrdiag as rd
from pyrdiag.r import session
from pyrdiag.r.recipe import script_text
from validation.benchmarks._measure import agreement, in_turns, speedup, time_python, time_r
from validation.benchmarks.splines import sample
from validation.targets import Figure

_ROWS, _RESAMPLES, _ROUNDS = 200, 9_999, 5
_VECTORISED = Path(__file__).with_suffix(".R").read_text(encoding="utf-8")


def _same_test() -> Iterator[Figure]:
    """The curves are weak, so that the p-values are not all at their least."""
    rng, errors, distances, p_values = np.random.default_rng(2), [], [], []
    for amplitude in (1.0, 1.25, 1.5, 1.75, 2.0):
        data = sample(_ROWS, rng, amplitude)
        ours = rd.linearity_test("y ~ x", data, statistic="f", rng=rng)
        code = "c(vectorised_test(x, y, 1, step = 0.001)[1], vectorised_test(x, y)[2])"
        f_value, p_value = session.run(f"{_VECTORISED}\nset.seed(1)\nunname({code})", data)
        if ours.p_value < 1:
            errors.append(abs(f_value / ours.f_value - 1))
        pooled = (ours.p_value + p_value) / 2
        variance = 2 * max(pooled * (1 - pooled), 1 / _RESAMPLES) / _RESAMPLES
        distances.append(abs(ours.p_value - p_value) / np.sqrt(variance))
        p_values.append(f"{ours.p_value:.4f} and {p_value:.4f}")
    yield Figure("vectorised R, on a fine grid: relative difference of F", max(errors), high=1e-3)
    name = "vectorised R: difference of p-values, in standard errors"
    yield Figure(name, max(distances), high=3.5, detail="; ".join(p_values))


def run() -> Iterator[Figure]:
    """Each of our calls has a new design, so that nothing can be kept from the call before."""
    rng = np.random.default_rng(1)
    data = sample(_ROWS, rng)
    code = f"paper_test(x, y, resamples = {_RESAMPLES})"
    loop = time_r(code, data, setup=script_text("linearity.R"), answer="result$f_value", repeats=3)
    f_value = rd.linearity_test("y ~ x", data, rng=0).f_value
    yield agreement("the paper's loop, F", f_value, loop.value, 1e-2)
    yield from _same_test()
    vectorised = partial(time_r, "vectorised_test(x, y)", data, setup=_VECTORISED, repeats=5)
    for statistic, target in (("f", 100), ("combined", 30)):

        def job(statistic: str = statistic) -> None:
            rd.linearity_test("y ~ x", sample(_ROWS, rng), statistic=statistic, rng=rng)

        ours, peer = in_turns(partial(time_python, job, repeats=9), vectorised, _ROUNDS)
        name = f"{statistic}, n = {_ROWS}, {_RESAMPLES:,} resamples"
        yield speedup(f"{name}, vectorised R", ours, peer)
        yield speedup(f"{name}, the paper's loop", ours, loop, target)
