"""gam by REML against mgcv's gam and bam and against mgcv-rust; the growth of glm and gam."""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import Timing, agreement, growth, speedup, time_python, time_r
from validation.targets import Figure

PREDICTORS = ["x0", "x1", "x2", "x3"]
FAMILIES = ("gaussian", "poisson", "binomial")
_GAM, _BAM, _DISCRETE = "mgcv::gam", "mgcv::bam", "bam(discrete = TRUE)"
_CALLS = {
    _GAM: "gam({}, method = 'REML')",
    _BAM: "bam({})",
    _DISCRETE: "bam({}, discrete = TRUE)",
}
_RANDOM = "s(x0) + s(x2) + s(group, bs = 're')"
_TENSORS = "te(x0, x1) + te(x2, x3)"
# The name, the formula and the family. Each response has the name of its family.
_OTHERS = [
    ("te, gaussian", f"gaussian ~ {_TENSORS}", "gaussian"),
    ("te, poisson", f"poisson ~ {_TENSORS}", "poisson"),
    ("re of 500 levels, gaussian", f"grouped_gaussian ~ {_RANDOM}", "gaussian"),
    ("re of 500 levels, poisson", f"grouped_poisson ~ {_RANDOM}", "poisson"),
    ("tp, nb", "nb ~ s(x0) + s(x1) + s(x2) + s(x3)", "nb"),
]


def four_smooths(response: str, bs: str) -> str:
    return f"{response} ~ " + " + ".join(f"s({name}, bs = '{bs}')" for name in PREDICTORS)


def gu_wahba(n: int, levels: int = 500) -> pd.DataFrame:
    """The four terms of Gu and Wahba (1991), of which the last is zero, and a random effect."""
    rng = np.random.default_rng(n)
    x0, x1, x2, _ = columns = rng.uniform(size=(4, n))
    peaks = 0.2 * x2**11 * (10 * (1 - x2)) ** 6 + 10 * (10 * x2) ** 3 * (1 - x2) ** 10
    mean = 2 * np.sin(np.pi * x0) + np.exp(2 * x1) + peaks
    responses = {
        "gaussian": rng.normal(mean, 2),
        "poisson": rng.poisson(np.exp(mean / 8)),
        "binomial": rng.binomial(1, 1 / (1 + np.exp((8 - mean) / 3))),
        "nb": rng.negative_binomial(3, 3 / (3 + np.exp(mean / 6))),
    }
    codes = np.arange(n) % levels
    effects = rng.normal(size=levels)[codes]
    grouped = {
        "group": pd.Categorical.from_codes(codes, [f"g{level}" for level in range(levels)]),
        "grouped_gaussian": rng.normal(mean + effects, 2),
        "grouped_poisson": rng.poisson(np.exp(mean / 8 + effects / 2)),
    }
    return pd.DataFrame(dict(zip(PREDICTORS, columns, strict=True)) | responses | grouped)


def _ours(formula: str, family: str, data: pd.DataFrame, repeats: int) -> Timing:
    return time_python(
        partial(rd.gam, formula, data, family=family, method="REML"), repeats=repeats
    )


def _against_mgcv(
    name: str, model: tuple[str, str], data: pd.DataFrame, peers: dict[str, float], repeats: int
) -> Generator[Figure, None, Timing]:
    """`model` is a formula and a family, and `peers` has each one's target. Returns our timing."""
    ours, arguments = _ours(*model, data, repeats), "{}, family = {}(), data = d"
    for peer, target in peers.items():
        code = _CALLS[peer].format(arguments.format(*model))
        theirs = time_r(
            code, {"d": data}, packages=["mgcv"], answer="c(fitted(result))", repeats=repeats
        )
        title = f"{name}, n = {len(data):,}, {peer}"
        yield speedup(title, ours, theirs, target)
        # bam places its knots on a subsample or rounds x, and searches on a working model.
        yield agreement(title, ours.value.fitted, theirs.value, 1e-3 if peer == _GAM else 3e-2)
    return ours


def _against_rust(ours: Timing, family: str, data: pd.DataFrame, target: float) -> Iterator[Figure]:
    from mgcv_rust import Gam

    x, y = data[PREDICTORS].to_numpy(), data[family].to_numpy(dtype=float)
    theirs = time_python(
        lambda: Gam(family=family, k_default=10, method="REML").fit(x, y), repeats=3
    )
    title = f"cr, {family}, n = {len(data):,}, mgcv-rust"
    yield speedup(title, ours, Timing(theirs.seconds, np.nan, None), target)
    yield agreement(title, ours.value.fitted, theirs.value.predict(x), 1e-2)


def _six_cells(n: int, peer: str, target: float, repeats: int) -> Iterator[Figure]:
    data = gu_wahba(n)
    for bs, family in product(("tp", "cr"), FAMILIES):
        is_ahead = (bs, family, peer) == ("cr", "gaussian", _DISCRETE)
        peers = {peer: 3.0, _BAM: 1.0} if is_ahead else {peer: target}
        model = four_smooths(family, bs), family
        ours = yield from _against_mgcv(f"{bs}, {family}", model, data, peers, repeats)
        # Its smooths are cubic regression splines.
        if bs == "cr" and find_spec("mgcv_rust"):
            yield from _against_rust(ours, family, data, 2.0 if is_ahead else -np.inf)


def _other_models() -> Iterator[Figure]:
    """On many rows gam is far slower than bam, and with 500 levels on few rows too."""
    small, large = gu_wahba(2_000), gu_wahba(100_000)
    for name, formula, family in _OTHERS:
        peers = (_BAM, _DISCRETE) if _RANDOM in formula else (_GAM, _BAM, _DISCRETE)
        yield from _against_mgcv(name, (formula, family), small, dict.fromkeys(peers, 1.0), 3)
        yield from _against_mgcv(name, (formula, family), large, {_DISCRETE: 1.0}, 3)
    data = gu_wahba(100_000, levels=2_000)
    for family in FAMILIES[:2]:
        ours = _ours(f"grouped_{family} ~ {_RANDOM}", family, data, 3)
        title = f"re of 2,000 levels, {family}, n = 100,000: seconds"
        yield Figure(title, ours.seconds, high=10, detail=str(ours))


def _million_rows() -> Figure:
    ours = _ours(four_smooths("poisson", "tp"), "poisson", gu_wahba(1_000_000), 3)
    # The interpreter, the libraries and the data take about 300 MB of the 1.5 GB.
    return Figure("tp, poisson, n = 1,000,000: MB", ours.megabytes, high=1_200, detail=str(ours))


def _job(function: Callable[..., Any], formula: str, options: dict[str, str], n: int) -> Any:
    return partial(function, formula, gu_wahba(n), **options)


def run() -> Iterator[Figure]:
    if not find_spec("mgcv_rust"):
        print("  mgcv-rust is not installed (extra `bench`), so it is not run.")
    yield from _six_cells(1_000, _GAM, 5.0, 15)
    yield from _six_cells(100_000, _DISCRETE, 1.5, 3)
    yield from _other_models()
    yield _million_rows()
    poisson, reml = {"family": "poisson"}, {"method": "REML"}
    yield from growth("glm", partial(_job, rd.glm, "poisson ~ x0 + x1 + x2 + x3", poisson), 10_000)
    yield from growth(
        "gam, cr", partial(_job, rd.gam, four_smooths("gaussian", "cr"), reml), 10_000
    )
    yield from growth("gam, tp", partial(_job, rd.gam, "gaussian ~ s(x0) + s(x2)", {}), 10_000)
    counts = four_smooths("poisson", "cr")
    yield from growth("gam, poisson", partial(_job, rd.gam, counts, poisson), 2_000)
