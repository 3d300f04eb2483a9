"""read_data against R's read.csv, on six columns of numbers, words and dates."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pyrdiag.data.read import read_data
from validation.benchmarks._measure import agreement, growth, speedup, time_python, time_r
from validation.targets import Figure


def _write(folder: str, n: int) -> Path:
    rng = np.random.default_rng(0)
    columns = {
        "y": rng.normal(size=n),
        "x": rng.normal(size=n),
        "rounded": rng.normal(size=n).round(3),
        "count": rng.integers(1000, size=n),
        "group": rng.choice(["low", "mid", "high"], n),
        "day": np.datetime64("2000-01-01") + rng.integers(9000, size=n),
    }
    path = Path(folder, f"{n}.csv")
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:

        def prepare(n: int) -> Callable[[], pd.DataFrame]:
            return partial(read_data, _write(folder, n))

        path = _write(folder, 1_000_000)
        ours = time_python(partial(read_data, path), repeats=3)
        code = f'transform(read.csv("{path.as_posix()}"), day = as.Date(day))'
        peer = time_r(code, {}, answer="result$y", repeats=3)
        yield speedup("read_data, 1,000,000 rows", ours, peer)
        yield agreement("read_data, 1,000,000 rows", ours.value["y"], peer.value, 1e-15)
        yield from growth("read_data", prepare, 2000)
