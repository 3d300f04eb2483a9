"""gam against mgcv on random models of real data; the size of its tests and of its bands."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from pyrdiag.r.asking import ask_r
from pyrdiag.r.comparison import judge
from pyrdiag.r.recipe import recipe_for
from validation.cases.gam import many_rows
from validation.harness import load_data
from validation.targets import Figure

_RESPONSES = {
    "airquality": "Ozone",
    "attitude": "rating",
    "faithful": "eruptions",
    "kyphosis": "Kyphosis",
    "LifeCycleSavings": "sr",
    "mtcars": "mpg",
    "rock": "perm",
    "swiss": "Fertility",
    "trees": "Volume",
    "USArrests": "Murder",
    "MASS::birthwt": "bwt",
    "MASS::mcycle": "accel",
    "MASS::Pima.tr": "type",
    "MASS::UScrime": "y",
}
# For the further terms and families: the response, a factor, and the families that suit.
_COUNTS = ("poisson", "quasipoisson", "nb", "negbin(3)", "tw")
_AMOUNTS = ("gaussian", "gaussian", "Gamma(log)", "scat", "tw", "Tweedie(1.5)")
_GROUPED = {
    "airquality": ("Ozone", "Month", (*_COUNTS, *_AMOUNTS)),
    "iris": ("Sepal.Length", "Species", _AMOUNTS),
    "MASS::birthwt": ("low", "race", ("binomial",)),
    "MASS::Cars93": ("Price", "Type", _AMOUNTS),
    "MASS::crabs": ("I(BD / CL)", "sp", ("betar", "gaussian")),
    "MASS::Pima.tr": ("npreg", "type", _COUNTS),
    "MASS::Melanoma": ("time", "status", _AMOUNTS),
}
# Columns that are part of the response or repeat another.
_UNUSED = ["bwt", "BD", "CL", "Min.Price", "Max.Price"]
# Each takes the numbers x and z, and the factor g.
_TERMS = [
    *(f"s({{x}}, bs = '{bs}', k = 7)" for bs in ("cc", "cp", "cs", "ts", "bs")),
    "s({x}, bs = 'ad', k = 12, m = 3)",
    "{x} + s({x}, m = c(2, 0), k = 7)",
    "s({x}, k = 6) + s({g}, bs = 're')",
    "{z} + s({g}, bs = 're') + s({g}, {x}, bs = 're')",
    "s({x}, {g}, bs = 'fs', k = 4)",
    "{g} + s({x}, by = {g}, id = 1, k = 5)",
    "te({x}, {z}, k = 4)",
    "te({x}, {z}, bs = c('tp', 'ps'), k = 4)",
    "ti({x}) + ti({z}) + ti({x}, {z}, k = 3)",
    "s({x}, k = 6) + te({x}, {z}, k = 3)",
    "s({x}, k = 6) + s({z}, bs = 'cr', k = 6)",
]


def _random_fit(rng: np.random.Generator, frames: dict[str, pd.DataFrame]) -> Any:
    name = rng.choice(list(frames))
    frame, response = frames[name], _RESPONSES[name]
    families = ["binomial", "binomial(probit)"]
    if frame[response].dtype != "category":
        families = ["gaussian"] * 2 + ["Gamma(log)", "quasipoisson"] * int(
            frame[response].min() > 0
        )
    numbers = frame.drop(columns=response).select_dtypes("number")
    usable = numbers.columns[numbers.nunique() >= 10]
    count = min(len(usable), rng.integers(1, 4), (len(frame) - 3) // 9)
    basis = rng.choice(["tp", "cr", "ps"])
    terms = (f"s({column}, bs = '{basis}')" for column in rng.choice(usable, count, replace=False))
    options = {"family": rng.choice(families), "method": rng.choice(["GCV.Cp", "REML", "ML"])}
    return rd.gam(f"{response} ~ {' + '.join(terms)}", frame, **options)


def _grouped_frames() -> dict[str, pd.DataFrame]:
    frames = {name: load_data(name).dropna() for name in _GROUPED}
    for name, (_, factor, _) in _GROUPED.items():
        frames[name][factor] = (
            frames[name][factor].astype("category").cat.remove_unused_categories()
        )
    return frames


def _random_further_fit(rng: np.random.Generator, frames: dict[str, pd.DataFrame]) -> Any:
    name = rng.choice(list(frames))
    frame, (response, factor, families) = frames[name], _GROUPED[name]
    numbers = frame.drop(columns=[response, *_UNUSED], errors="ignore").select_dtypes("number")
    x, z = rng.choice(numbers.columns[numbers.nunique() >= 12], 2, replace=False)
    family = str(rng.choice(families))
    # Only a likelihood can estimate a family's own parameters.
    methods = ["REML", "ML", *["GCV.Cp"] * (family not in ("nb", "tw", "scat", "betar"))]
    options = {"family": family, "method": str(rng.choice(methods))}
    terms = rng.choice(_TERMS).format(x=x, z=z, g=factor)
    select = bool(rng.random() < 0.2) and "+ te" not in terms
    return rd.gam(f"{response} ~ {terms}", frame, select=select, **options)


def _against_mgcv(
    what: str, count: int, draw: Callable[[np.random.Generator], Any]
) -> Iterator[Figure]:
    rng, errors, apart, worse, separated = np.random.default_rng(4), [], 0, 0, 0
    for _ in range(count):
        fit = draw(rng)
        if fit.is_separated:
            separated += 1
            continue
        recipe = recipe_for(fit)
        answers = ask_r(recipe)
        rows = judge(recipe, answers, {}).table.set_index("quantity")
        is_no_worse = rows.loc["score_of_own_search", "passed"]
        worse += not is_no_worse
        apart += is_no_worse and "notes" in answers
        errors.append(rows["error"])
    table = pd.DataFrame(errors)
    detail = f"of {len(table)}; {separated} more showed separation"
    yield Figure(
        f"{what} with mgcv's own choice of smoothness", len(table) - apart - worse, detail=detail
    )
    yield Figure(f"{what} elsewhere, which mgcv scores no worse", apart, high=0.05 * count + 2)
    yield Figure(f"{what} elsewhere, which mgcv scores worse", worse, high=0)
    for name in ("fitted", "predict_link_se"):
        yield Figure(
            f"{what}: largest error of {name} at the same sp", table[name].max(), high=1e-6
        )
    error = table["smooth_table.p_value"].max()
    yield Figure(f"{what}: largest relative error of a smooth's p-value", error, high=0.01)


def _subsampled_knots(n: int) -> Iterator[Figure]:
    for formula in ("y ~ s(a)", "y ~ s(a, b)"):
        recipe = many_rows(n, formula, "gaussian", "REML")
        error = judge(recipe, ask_r(recipe), {}).table.set_index("quantity")["error"]
        name = f"{formula}, {n:,} distinct values: error of"
        yield Figure(f"{name} fitted at the same sp", error["fitted"], high=1e-6)
        yield Figure(f"{name} the chosen EDF", error["edf_of_own_search"], high=0.01)


def _kyphosis() -> Iterator[Figure]:
    """Miyata's table of predicted against observed: 61, 8; 3, 9."""
    data, rest = rd.datasets.load("kyphosis"), " + Number + Start"
    fits = {
        "gam": rd.gam(f"Kyphosis ~ s(Age){rest}", data, family="binomial"),
        "glm": rd.glm(f"Kyphosis ~ bs(Age, df = 3){rest}", data, family="binomial"),
    }
    for name, fit in fits.items():
        table = pd.crosstab(fit.fitted > 0.5, fit.y).to_numpy().ravel()
        wrong = np.count_nonzero(table != [61, 8, 3, 9])
        yield Figure(
            f"kyphosis by {name}: cells unlike the paper's", wrong, high=0, detail=f"{table}"
        )


def _noise_p_values(rng: np.random.Generator, count: int) -> list[float]:
    def p_value() -> float:
        x, noise = rng.uniform(size=(2, 200))
        data = {"x": x, "noise": noise, "y": rng.normal(np.sin(6 * x))}
        fit = rd.gam("y ~ s(x, bs = 'cr') + s(noise, bs = 'cr')", data, method="ML")
        return fit.smooth_table["p_value"].iloc[1]

    return [p_value() for _ in range(count)]


def _band_coverage(rng: np.random.Generator, count: int) -> list[list[bool]]:
    """Does each simultaneous band hold the whole of the true curve, and of its slope?"""

    def covers() -> list[bool]:
        x = rng.uniform(size=200)
        fit = rd.gam(
            "y ~ s(x, k = 15)", {"x": x, "y": rng.normal(np.sin(6 * x), 0.4)}, method="REML"
        )
        options: dict[str, Any] = {"n": 40, "interval": "simultaneous", "n_sim": 1_000, "rng": rng}
        curve, slope = fit.smooth_estimates("s(x)", **options), fit.derivatives("s(x)", **options)
        truths = np.sin(6 * curve["x"]) - np.sin(6 * x).mean(), 6 * np.cos(6 * curve["x"])
        bands = zip(truths, (curve, slope), strict=True)
        return [bool(truth.between(band["lwr"], band["upr"]).all()) for truth, band in bands]

    return [covers() for _ in range(count)]


def _bands(count: int, n_jobs: int) -> Iterator[Figure]:
    blocks = run_blocks(_band_coverage, count, block_size=50, seed=2, n_jobs=n_jobs)
    least = 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / count)
    for name, share in zip(("curve", "slope"), np.concatenate(blocks).mean(axis=0), strict=True):
        yield Figure(f"a simultaneous 95% band holds the whole {name}", float(share), low=least)


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    yield from _kyphosis()
    frames = {name: load_data(name).dropna() for name in _RESPONSES}
    yield from _against_mgcv("fits", 600 if full else 30, partial(_random_fit, frames=frames))
    further = partial(_random_further_fit, frames=_grouped_frames())
    yield from _against_mgcv("further terms and families", 200 if full else 10, further)
    yield from _bands(1_000 if full else 100, n_jobs)
    yield from _subsampled_knots(20_000 if full else 2_100)
    count = 4_000 if full else 300
    blocks = run_blocks(_noise_p_values, count, block_size=100, seed=1, n_jobs=n_jobs)
    margin = 3.5 * np.sqrt(0.05 * 0.95 / count)
    size = float(np.mean(np.concatenate(blocks) < 0.05))
    yield Figure(
        "a predictor of pure noise is significant at 5%", size, 0.05 - margin, 0.05 + margin
    )
