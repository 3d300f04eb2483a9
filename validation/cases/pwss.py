"""pwss against the paper's backfitting in plain R, and against mgcv."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from pyrdiag.r.code import RESULT, RCall
from pyrdiag.r.recipe import Quantity, Recipe
from pyrdiag.r.recipes.lm import model_call
from validation.harness import Case, data_case, load_data
from validation.studies.pwss_table import REFERENCE_DATA, TABLE, load, without_smooths


def awkward() -> pd.DataFrame:
    """Ties, near ties, gaps, a repeated column, zero weights and repeated row labels."""
    rng = np.random.default_rng(5)
    n = 130
    a, b, extra = rng.uniform(size=(3, n))
    a[1:3] = a[0] + np.array([1e-7, 3e-7])
    mean = 2 + np.sin(5 * a) + b + extra
    data = pd.DataFrame({"a": a, "b": b.round(1), "twice": 2 * b.round(1), "extra": extra})
    data["y"] = rng.gamma(20, mean / 20)
    data["high"] = 1e5 + rng.normal(mean, np.exp(mean / 2) / 10)
    data["g"] = rng.choice(["u", "v", "w"], n)
    data["weights"] = rng.integers(0, 5, n) * 100.0
    data.loc[[7, 40], "b"] = np.nan
    return data.set_axis([f"row {place % 50}" for place in range(n)])


def fit(name: str, formula: str, options: dict[str, Any] | None = None) -> Any:
    reader = load if name in REFERENCE_DATA else load_data
    return rd.pwss(formula, awkward() if name == "awkward" else reader(name), **(options or {}))


def homoscedasticity(*model: Any) -> Any:
    return fit(*model).homoscedasticity


def own_search(name: str, formula: str) -> Recipe:
    """R's own search knows nothing of our estimates."""
    ours = fit(name, formula)
    quantities = {
        "phi": Quantity(ours.phi, 1e-3, absolute=True),
        "edf": Quantity(ours.edf, 1e-3, absolute=True),
        "log_lik": Quantity(ours.log_lik, 1e-6, absolute=True),
    }
    return Recipe(
        model_call("pwss", ours.model),
        RCall("getElement", RESULT, "summary"),
        ("pwss.R",),
        quantities,
    )


def interval(name: str, formula: str) -> Recipe:
    """R's own profile must fall by half the chi-squared quantile at both of our limits."""
    ours = fit(name, formula)
    ends = [model_call("pwss", ours.model, phi=end) for end in ours.phi_interval]
    quantities = {"falls": Quantity([3.841458820694124 / 2] * 2, 1e-5, absolute=True)}
    numbers = RCall("pwss_falls", RESULT, *ends)
    return Recipe(model_call("pwss", ours.model), numbers, ("pwss.R",), quantities)


def mgcv_reml(name: str, formula: str) -> Recipe:
    """At phi = 1 mgcv's REML chooses the same smoothing."""
    ours = fit(name, formula, {"phi": 1})
    quantities = {"fitted": Quantity.of_vector(ours.fitted, 1e-5)}
    in_r = model_call("mgcv::gam", ours.model, method="REML")
    return Recipe(in_r, RCall("list", fitted=RCall("fitted", RESULT)), (), quantities)


def _table_cases(name: str) -> list[Case]:
    formula, needs = TABLE[name].formula, "reference" if name in REFERENCE_DATA else None
    models = {
        "linear": (without_smooths(formula),),
        "PWSS": (formula,),
        "additive": (formula, {"phi": 1}),
    }
    return [
        Case(f"pwss {name} | {label}", partial(fit, name, *model), needs)
        for label, model in models.items()
    ]


_TREES = TABLE["trees"].formula
_FITS: list[tuple[Any, ...]] = [
    ("trees", _TREES, {"phi": 0.5, "lam": [0.01, 0.1]}),
    ("trees", "Volume ~ s(Girth) + Height", {"m": 3}),
    ("cars", "dist ~ s(speed, m = 1)"),
    ("cars", "dist ~ 0 + speed"),
    ("mtcars", "mpg ~ s(log(hp), k = 8, m = 4) + s(wt, k = 6)", {"lam": {"s(wt)": 0.1}}),
    ("awkward", "y ~ s(a) + b + twice + g + offset(extra)"),
    ("awkward", "y ~ 0 + g + s(a, k = 12) + s(b)", {"weights": "weights"}),
    ("awkward", "y ~ a + s(a, k = 100)", {"phi": 0}),
    ("awkward", "high ~ s(a, k = 10) + b + extra"),
    ("awkward", "I(y * 1e-40) ~ s(I(a * 1e+20), k = 10) + extra"),
    ("faithful", "eruptions ~ s(waiting)"),
    ("MASS::GAGurine", "GAG ~ s(Age)"),
    ("ToothGrowth", "len ~ s(dose) + supp"),
]
_SEARCHED = [("trees", _TREES), ("cars", "dist ~ speed"), ("cars", "dist ~ s(speed)")]

CASES = [
    *(case for name in TABLE for case in _table_cases(name)),
    *(data_case("pwss", fit, *row) for row in _FITS),
    data_case("pwss test", homoscedasticity, "trees", _TREES, {"phi": 0}),
    *(data_case("pwss search", own_search, *row) for row in _SEARCHED),
    *(data_case("pwss interval", interval, *row) for row in _SEARCHED[:2]),
    data_case("pwss REML", mgcv_reml, "ethanol", "NOx ~ s(E, bs = 'cr', k = 20) + C"),
]
