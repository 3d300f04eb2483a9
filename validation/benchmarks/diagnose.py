"""diagnose on a million rows, against one mgcv::gam fit on a tenth of them."""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import growth, speedup, time_python, time_r
from validation.targets import Figure

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"


def sample(n: int, curved: int) -> pd.DataFrame:
    """The first `curved` predictors are curved; with any, the variance grows with the mean."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n, 5))
    mean = 10 + x.sum(axis=1) + np.sin(x[:, :curved] * np.arange(3, 3 + curved)).sum(axis=1)
    y = mean + rng.normal(size=n) * (mean / 12 if curved else 1)
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(1, 6)]).assign(y=y)


def _job(n: int, curved: int) -> Callable[[], Any]:
    return partial(rd.diagnose, FORMULA, sample(n, curved), rng=0)


def _peak_gigabytes(curved: int) -> float:
    """Of a whole process, with Python, the libraries and the data."""
    _job(1_000_000, curved)()
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux ru_maxrss starts at the parent's size.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def run() -> Iterator[Figure]:
    fit = "gam(y ~ s(x1) + s(x2) + s(x3) + s(x4) + s(x5), data = data, method = 'REML')"
    for curved in (0, 1, 5):
        name = f"diagnose, n = 1,000,000, {curved} of 5 curved"
        peer = time_r(fit, {"data": sample(100_000, curved)}, packages=["mgcv"], repeats=1)
        yield speedup(name, time_python(_job(1_000_000, curved), repeats=1), peer, 1)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield Figure(f"{name}: peak GB", pool.apply(_peak_gigabytes, (curved,)), high=2)
    yield from growth("diagnose", partial(_job, curved=1), 10_000)
