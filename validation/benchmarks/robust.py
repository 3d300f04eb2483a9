"""rlm and lqs beside MASS."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

import pyrdiag as rd
from pyrdiag.errors import collect_warnings
from validation.benchmarks._measure import Timing, agreement, in_turns, speedup, time_python, time_r
from validation.cases.robust import contaminated
from validation.targets import Figure

_METHODS = {"M": rd.rlm, "MM": rd.rlm, "lts": rd.lqs, "lms": rd.lqs}
_ROUNDS = 3
# At 100,000 rows R takes most of a minute for its 3,000 subsets, so it is timed with fewer.
_SUBSETS_FOR_R = {"MM": "lqs.control = list(nsamp = 500)", "lts": "nsamp = 500"}


def _times(
    method: str, data: pd.DataFrame, repeats: int, more: str = "", rounds: int = 1
) -> tuple[Timing, Timing]:
    function = _METHODS[method]
    options = ", ".join(filter(None, [f"method = '{method}'", more]))
    ours = partial(time_python, partial(function, "y ~ .", data, method=method), repeats=repeats)
    peer = partial(
        time_r,
        f"{function.__name__}(y ~ ., d, {options})",
        {"d": data},
        packages=["MASS"],
        setup="set.seed(1)",
        answer="c(result[['crit']], result[['s']])",
        repeats=repeats,
    )
    with collect_warnings():
        return in_turns(ours, peer, rounds)


def _small(method: str, p: int) -> Figure:
    data = contaminated(100, p, 0.1, distance=1)
    ours, peer = _times(method, data, 50 if method == "M" else 10, rounds=_ROUNDS)
    return speedup(f"{_METHODS[method].__name__} {method}, n = 100, p = {p + 1}", ours, peer, 1)


def run() -> Iterator[Figure]:
    yield from (_small(method, p) for method in _METHODS for p in (2, 5))
    data = contaminated(100_000, 5, 0.1, distance=1)
    ours, peer = _times("M", data, 3)
    yield speedup("rlm M, n = 100,000", ours, peer, 2)
    yield agreement("rlm M, n = 100,000, scale", ours.value.s, peer.value, 1e-8)
    for method, fewer in _SUBSETS_FOR_R.items():
        ours, peer = _times(method, data, 3, fewer)
        name = f"{_METHODS[method].__name__} {method}, n = 100,000, R with a sixth of its subsets"
        yield speedup(name, ours, peer, 2)
        objective = ours.value.s if method == "MM" else ours.value.crit
        yield Figure(f"{name}: objective over R's", objective / peer.value[0], high=1 + 1e-5)
