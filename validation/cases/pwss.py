"""pwss against the paper's backfitting in plain R, and against mgcv."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from pyrdiag.r.code import RESULT, RCall
from pyrdiag.r.model_calls import model_call
from pyrdiag.r.recipe import Quantity, Recipe
from pyrdiag.r.recipes.pwss import PHI_TOLERANCE, SCRIPTS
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
        "phi": Quantity(ours.phi, 1e-4, absolute=True),
        "edf": Quantity(ours.edf, 1e-4, absolute=True),
        "log_lik": Quantity(ours.log_lik, 1e-7, absolute=True),
    }
    return Recipe(
        model_call("pwss", ours.model),
        RCall("getElement", RESULT, "summary"),
        SCRIPTS,
        quantities,
    )


def interval(name: str, formula: str) -> Recipe:
    """R finds the maximum and both limits with no hint of ours."""
    ours = fit(name, formula)
    quantities = {"phi_interval": Quantity(ours.phi_interval, PHI_TOLERANCE, absolute=True)}
    numbers = RCall("pwss_confint", RESULT)
    return Recipe(model_call("pwss", ours.model), numbers, SCRIPTS, quantities)


def mgcv_reml(name: str, formula: str) -> Recipe:
    """At phi = 1 mgcv's REML chooses the same smoothing."""
    ours = fit(name, formula, {"phi": 1})
    quantities = {"fitted": Quantity.of_vector(ours.fitted, 1e-5)}
    in_r = model_call("mgcv::gam", ours.model, method="REML")
    return Recipe(in_r, RCall("list", fitted=RCall("fitted", RESULT)), (), quantities)


def _table_cases(name: str) -> list[Case]:
    """The table's additive model is the `additive` of the PWSS fit, and is compared with that."""
    formula, needs = TABLE[name].formula, "reference" if name in REFERENCE_DATA else None
    models = {"linear": (without_smooths(formula),), "PWSS": (formula,)}
    cases = [
        Case(f"pwss {name} | {label}", partial(fit, name, *model), needs)
        for label, model in models.items()
    ]
    if name == "airquality":
        # This profile ends at a fold, where rounding moves its last point too far to record it.
        cases[0] = replace(cases[0], needs="r")
    return cases


_TREES = TABLE["trees"].formula
_FITS: list[tuple[Any, ...]] = [
    ("trees", _TREES, {"phi": 1}),
    ("trees", "Volume ~ s(Girth) + Height", {"m": 3, "phi": 0}),
    ("trees", "Volume ~ s(Girth)", {"phi_range": (0.5, 2)}),
    ("cars", "dist ~ 1", {"phi": 0}),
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
    ("MASS::Boston", "medv ~ lstat + rm"),
    ("MASS::mammals", "brain ~ s(body)"),
    ("USArrests", "Murder ~ s(Assault) + s(UrbanPop)"),
    ("ToothGrowth", "len ~ s(dose) + supp"),
    ("anscombe", "y4 ~ x4"),
]
_TESTS: list[tuple[Any, ...]] = [
    ("trees", _TREES, {"phi": 0}),
    ("trees", "Volume ~ s(Girth) + Height", {"m": 3}),
    ("awkward", "high ~ s(a, k = 10) + b + extra"),
    ("clotting", without_smooths(TABLE["clotting"].formula)),
    ("MASS::mammals", "brain ~ s(body)"),
]
_SEARCHED = [("trees", _TREES), ("cars", "dist ~ speed"), ("cars", "dist ~ s(speed)")]

CASES = [
    *(case for name in TABLE for case in _table_cases(name)),
    *(data_case("pwss", fit, *row) for row in _FITS),
    *(data_case("pwss test", homoscedasticity, *row) for row in _TESTS),
    *(data_case("pwss search", own_search, *row) for row in _SEARCHED),
    *(data_case("pwss interval", interval, *row) for row in _SEARCHED[:2]),
    data_case("pwss REML", mgcv_reml, "ethanol", "NOx ~ s(E, bs = 'cr', k = 20) + C"),
]
