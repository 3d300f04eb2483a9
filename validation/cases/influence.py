"""The influence measures of lm."""

from typing import Any

import pyrdiag as rd
from validation.cases.lm import fit
from validation.harness import data_case


def measures(*model: Any) -> Any:
    return rd.influence(fit(*model))


_FITS = [
    ("longley", "Employed ~ ."),
    ("airquality", "Ozone ~ Solar.R + Wind + Temp"),
    ("cars", "dist ~ 1"),
    ("cars", "dist ~ 0 + I(speed - 4)"),
    ("mtcars", "mpg ~ wt + hp", "disp"),
    ("mtcars", "mpg ~ wt + factor(carb)"),
    ("mtcars", "mpg ~ factor(cyl) * factor(gear)"),
    ("trees", "log(Volume) ~ log(Girth) + offset(log(Height))"),
    ("awkward", "y ~ a + copy + b + rest"),
    ("awkward", "y ~ a + gappy + text", "weights"),
    ("awkward", "I(y * 1e-60) ~ I(a * 1e+40) + day"),
    ("LifeCycleSavings", "sr ~ ."),
    ("stackloss", "stack.loss ~ ."),
    ("anscombe", "y4 ~ x4"),
    ("attenu", "log(accel) ~ mag + log(dist) + factor(event)"),
    ("esoph", "ncases ~ agegp + tobgp", "ncontrols"),
    ("MASS::hills", "time ~ dist + climb"),
    ("MASS::Boston", "medv ~ ."),
]

CASES = [data_case("influence", measures, *row) for row in _FITS]
