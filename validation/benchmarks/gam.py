"""gam with four "cr" smooths by REML against mgcv and mgcv-rust, and the growth of glm and gam."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import Timing, agreement, growth, speedup, time_python, time_r
from validation.targets import Figure

PREDICTORS = ["x0", "x1", "x2", "x3"]
FORMULA = "y ~ " + " + ".join(f"s({name}, bs = 'cr')" for name in PREDICTORS)


def gu_wahba(n: int) -> pd.DataFrame:
    """The four terms of Gu and Wahba (1991), of which the last is zero."""
    rng = np.random.default_rng(n)
    x0, x1, x2, _ = columns = rng.uniform(size=(4, n))
    peaks = 0.2 * x2**11 * (10 * (1 - x2)) ** 6 + 10 * (10 * x2) ** 3 * (1 - x2) ** 10
    mean = 2 * np.sin(np.pi * x0) + np.exp(2 * x1) + peaks
    responses = {"y": rng.normal(mean, 2), "count": rng.poisson(np.exp(mean / 8))}
    return pd.DataFrame(dict(zip(PREDICTORS, columns, strict=True)) | responses)


def _mgcv(call: str, data: pd.DataFrame) -> Timing:
    return time_r(call, {"d": data}, packages=["mgcv"], answer="as.numeric(fitted(result))")


def _mgcv_rust(data: pd.DataFrame) -> Timing:
    from mgcv_rust import Gam

    x, y = data[PREDICTORS].to_numpy(), data["y"].to_numpy()
    timing = time_python(lambda: Gam(k_default=10, method="REML").fit(x, y))
    return Timing(timing.seconds, np.nan, timing.value.predict(x))


def _against_peers(n: int, calls: dict[str, tuple[str, float]], rust: float) -> Iterator[Figure]:
    data = gu_wahba(n)
    ours = time_python(lambda: rd.gam(FORMULA, data, method="REML"))
    peers = {name: (_mgcv(call, data), target) for name, (call, target) in calls.items()}
    if find_spec("mgcv_rust"):
        peers["mgcv-rust"] = _mgcv_rust(data), rust
    else:
        print("  mgcv-rust is not installed (extra `bench`), so it was not run.")
    for name, (peer, target) in peers.items():
        yield speedup(f"gam, n = {n:,}, {name}", ours, peer, target)
        # bam places its knots on a subsample or rounds x, so its basis is not quite gam's.
        tolerance = 1e-2 if "bam" in name else 1e-3
        yield agreement(f"gam, n = {n:,}, {name}", ours.value.fitted, peer.value, tolerance)


def _job(function: Callable[..., Any], formula: str, options: dict[str, str], n: int) -> Any:
    return partial(function, formula, gu_wahba(n), **options)


def run() -> Iterator[Figure]:
    gam = {"mgcv::gam": (f"gam({FORMULA}, data = d, method = 'REML')", 5.0)}
    yield from _against_peers(1_000, gam, -np.inf)
    bam = {
        "mgcv::bam": (f"bam({FORMULA}, data = d)", 1.0),
        "bam(discrete = TRUE)": (f"bam({FORMULA}, data = d, discrete = TRUE)", 2.0),
    }
    yield from _against_peers(100_000, bam, 2.0)
    counts, poisson = FORMULA.replace("y ~", "count ~"), {"family": "poisson"}
    yield from growth("glm", partial(_job, rd.glm, "count ~ x0 + x1 + x2 + x3", poisson), 10_000)
    yield from growth("gam, cr", partial(_job, rd.gam, FORMULA, {"method": "REML"}), 10_000)
    yield from growth("gam, tp", partial(_job, rd.gam, "y ~ s(x0) + s(x2)", {}), 10_000)
    yield from growth("gam, poisson", partial(_job, rd.gam, counts, poisson), 2_000)
