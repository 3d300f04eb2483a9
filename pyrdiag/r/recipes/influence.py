"""The influence measures of a linear model in R."""

import numpy as np

from pyrdiag.linear.influence import InfluenceTable
from pyrdiag.linear.lm import LinearFit
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.r.code import RESULT, Named, RCall
from pyrdiag.r.recipe import Quantity, Recipe, recipe
from pyrdiag.r.recipes.lm import TOLERANCE, lm_call

_CELLS_TO_REFIT = 20_000_000
# Each measure is on a scale of about 1, and may be zero but for rounding.
FLOOR = 1e-4


def rows_to_refit(distances: Floats, cells: int) -> tuple[Ints, tuple[str, ...]]:
    """Every row if R can refit `cells` numbers that often; else the largest and an even spread."""
    n, count = len(distances), max(_CELLS_TO_REFIT // cells, 6)
    if n <= count:
        return np.arange(n), ()
    spread = np.linspace(0, n - 1, count // 2).astype(np.intp)
    rows = np.union1d(np.argsort(-distances)[: count // 2], spread)
    note = f"R refits without {len(rows)} of the {n:,} rows: the most influential, and a spread."
    return rows, (note,)


@recipe("influence", of=LinearFit)
def _influence(table: InfluenceTable) -> Recipe:
    assert table.call is not None
    fit: LinearFit = table.call["fit"]
    distances = table["likelihood_distance"].to_numpy()
    rows, notes = rows_to_refit(distances, fit.model.x.size)
    quantities = {"hat": Quantity(table["hat"], TOLERANCE, 1e-6)}
    model = Named("fit", lm_call(fit))
    if fit.is_exact or fit.df_residual == 1:
        notes = ("Where no variance is left R divides noise by noise, which is not compared.",)
    if fit.is_exact:
        numbers = RCall("list", hat=RESULT)
        return Recipe(RCall("hatvalues", model), numbers, (), quantities, notes=notes)
    quantities["rstandard"] = Quantity(table["rstandard"], TOLERANCE, FLOOR)
    quantities["cooks_distance"] = Quantity(table["cooks_distance"], TOLERANCE, FLOOR**2)
    if fit.df_residual > 1:
        quantities |= {
            "rstudent": Quantity(table["rstudent"], TOLERANCE, FLOOR),
            "dffits": Quantity(table["dffits"], TOLERANCE, FLOOR),
            "covratio": Quantity(table["covratio"], TOLERANCE),
            "dfbetas": Quantity(table.dfbetas, TOLERANCE, FLOOR),
            "is_inf": Quantity(table.is_inf),
            # R's side is a difference of two sums over n rows.
            "likelihood_distance": Quantity(distances[rows], TOLERANCE, 1e-7 * fit.n),
        }
    numbers = RCall("influence_numbers", RESULT, model, refitted=rows + 1.0)
    return Recipe(
        RCall("influence.measures", model), numbers, ("influence.R",), quantities, notes=notes
    )
