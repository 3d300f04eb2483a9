"""free_knot_gam given its knots, and amsc given its perturbations.

R's answers for searched knots hold only for those very knots, so they are not recorded.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pyrdiag as rd
from pyrdiag.r.recipes.amsc import amsc_recipe
from validation.harness import Case, data_case, load_data


def _awkward() -> pd.DataFrame:
    """Ties, gaps, zero weights, repeated row labels and a jump at x = 5."""
    rng, n = np.random.default_rng(6), 150
    x, z, group = rng.uniform(0, 10, n).round(1), rng.normal(size=n), rng.choice(list("abc"), n)
    eta = np.sin(x / 2) + 2 * (x > 5) + 0.4 * np.abs(z) + 0.5 * (group == "b") - 1.5
    trials, exposure = rng.integers(0, 12, n), rng.uniform(1, 9, n)
    columns = {
        "x": x,
        "dose (mg)": np.where(rng.random(n) < 0.05, np.nan, z),
        "group": group,
        "y": eta + rng.normal(0, 0.2, n),
        "hits": (hits := rng.binomial(trials, special.expit(eta))),
        "misses": trials - hits,
        "exposure": exposure,
        "count": rng.poisson(exposure * np.exp(eta)),
        "late": rng.poisson(6 * (x > 5)),
        "weights": rng.integers(0, 4, n),
    }
    frame = pd.DataFrame(columns, index=rng.integers(0, 50, n))
    return frame.assign(
        wild=eta + (0.02 + 0.03 * x) * rng.standard_t(3, n),
        skewed=eta + rng.lognormal(-2, 0.8, n),
        bent=eta + (x > 5) * (x - 5) ** 2 + rng.normal(0, 0.05, n),
        clumped=rng.negative_binomial(8, 8 / (8 + np.exp(eta + 3))),
    )


def fit(name: str, formula: str, options: dict[str, Any], function: str = "free_knot_gam") -> Any:
    data = _awkward() if name == "awkward" else load_data(name)
    if function == "free_knot_gam":
        options = {"n_resamples": 5, "rng": 1} | options
    return getattr(rd, function)(formula, data, **options)


def criterion(*model: Any) -> Any:
    return rd.amsc(fit(*model), n_resamples=6, tau=0.4, rng=2)


def _mgcv_chooses() -> Any:
    result = criterion("airquality", "Ozone ~ s(Temp) + Wind", {"method": "REML"}, "gam")
    return amsc_recipe(result, share_smoothing=False)


_JUMP = "s(x, knots = c(2, 5.05, 5.05, 5.05, 5.05, 8, 8, 8))"
_BINOMIAL, _POISSON = {"family": "binomial"}, {"family": "poisson"}
_PAPER = {"criterion": "paper"}
_GIVEN = [
    ("kyphosis", "Kyphosis ~ s(Age, df = 3:7) + Number + Start", _BINOMIAL),
    ("cars", "dist ~ s(speed, df = 3:5)", {}),
    ("awkward", f"y ~ {_JUMP} + s(`dose (mg)`, df = 4) + group", {"weights": "weights"}),
    ("awkward", f"I(y * 1e-40) ~ 0 + group + {_JUMP} + x", {}),
    ("awkward", f"cbind(hits, misses) ~ {_JUMP}", _BINOMIAL | {"link": "probit"}),
    ("awkward", f"count ~ {_JUMP} + offset(log(exposure))", _POISSON),
    ("awkward", f"late ~ {_JUMP}", _POISSON),
]
_SEARCHED = [
    ("awkward", "y ~ s(x) + s(`dose (mg)`) + group", {"weights": "weights"}),
    ("awkward", "y ~ s(I(x * 1e+30)) + group * exposure", {"search": "evolutionary", "penalty": 6}),
    ("awkward", "cbind(hits, misses) ~ s(x) + s(`dose (mg)`, df = 3:4)", _BINOMIAL),
    ("awkward", "count ~ s(x) + group", _POISSON | {"offset": "exposure", "penalty": 1e3}),
    ("awkward", "count ~ s(x) + group + offset(log(exposure))", _POISSON),
    ("awkward", "late ~ s(x)", _POISSON),
    ("airquality", "log(Ozone) ~ s(Temp) + s(Wind) + Solar.R", {"penalty": 3}),
    ("awkward", "wild ~ s(x) + s(`dose (mg)`) + group", {"weights": "weights"}),
    ("awkward", "skewed ~ s(x) + s(`dose (mg)`, df = 4) + group", {}),
    ("awkward", "bent ~ s(x) + s(`dose (mg)`) + group + offset(x / 10)", {}),
    ("awkward", "clumped ~ s(x) + group", _POISSON),
    ("awkward", "y ~ s(x) + s(`dose (mg)`) + group", _PAPER | {"weights": "weights"}),
    ("awkward", "y ~ s(x) + group", _PAPER | {"search": "evolutionary", "penalty": 6}),
    ("awkward", "count ~ s(x) + group + offset(log(exposure))", _POISSON | _PAPER),
    ("nile", "flow ~ s(year)", {}),
    ("MASS::mcycle", "accel ~ s(times)", {}),
    ("MASS::mcycle", "accel ~ s(times)", _PAPER),
    ("faithful", "waiting ~ s(eruptions)", {}),
]
_CRITERIA = [
    ("mtcars", "mpg ~ wt + I(2 * wt) + factor(cyl)", {}, "lm"),
    ("awkward", "y ~ x + `dose (mg)` + offset(exposure)", {"weights": "weights"}, "lm"),
    ("kyphosis", "Kyphosis ~ bs(Age, df = 3) + Number + Start", _BINOMIAL, "glm"),
    ("awkward", "cbind(hits, misses) ~ x + group", _BINOMIAL | {"link": "cloglog"}, "glm"),
    ("awkward", "count ~ x + offset(log(exposure))", _POISSON | {"weights": "weights"}, "glm"),
    ("trees", "Volume ~ log(Girth)", {"family": "Gamma", "link": "log"}, "glm"),
    ("trees", "Volume ~ log(Girth)", {"family": "inverse.gaussian", "link": "log"}, "glm"),
    ("awkward", f"y ~ {_JUMP} + group", {"weights": "weights"}),
]
_SEARCHED_CRITERIA = [
    ("airquality", "Ozone ~ s(Temp) + s(Wind)", {}, "gam"),
    ("awkward", "cbind(hits, misses) ~ s(x) + group", _BINOMIAL, "gam"),
    ("awkward", "y ~ s(x) + group", {"penalty": 6}),
    ("awkward", "skewed ~ s(x) + group", {"penalty": 6}),
    ("awkward", "count ~ s(x) + offset(log(exposure))", _POISSON | {"penalty": 6}),
]

CASES = [
    *(data_case("free_knot_gam", fit, *row) for row in _GIVEN),
    *(Case(f"free_knot_gam {row}", partial(fit, *row), "r") for row in _SEARCHED),
    *(data_case("amsc", criterion, *row) for row in _CRITERIA),
    *(Case(f"amsc {row}", partial(criterion, *row), "r") for row in _SEARCHED_CRITERIA),
    Case("amsc of a gam whose smoothing mgcv chooses on each perturbation", _mgcv_chooses),
]
