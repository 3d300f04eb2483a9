"""diagnose: its fit and every test that it makes."""

from typing import Any

import pyrdiag as rd
from validation.harness import data_case, load_data


def diagnosis(name: str, formula: str, options: dict[str, Any]) -> Any:
    return rd.diagnose(formula, load_data(name), rng=0, **options)


CASES = [
    data_case("diagnose", diagnosis, "trees", "Volume ~ Girth + Height", {"order_by": "Girth"}),
    data_case("diagnose", diagnosis, "airquality", "Ozone ~ Solar.R + Wind + Temp", {}),
    data_case("diagnose", diagnosis, "iris", "log(Petal.Width) ~ Sepal.Width + Species", {}),
    data_case("diagnose", diagnosis, "swiss", "Fertility ~ Education", {"weights": "Examination"}),
]
