"""lm and anova in R."""

from typing import Any

import numpy as np

from pyrdiag.formula import Model
from pyrdiag.linear.lm import LinearFit
from pyrdiag.numerics.least_squares import ALIAS_TOLERANCE
from pyrdiag.r.code import RESULT, Named, RCall
from pyrdiag.r.recipe import Quantity, Recipe, recipe
from pyrdiag.results import Table

TOLERANCE = 1e-8
# Times the tolerance this is about 50 roundings of the response, which R's residuals carry.
_ROUNDING_FLOOR = 1e-6


def model_call(function: str, model: Model, **options: Any) -> RCall:
    """`function(formula, data = , weights = , ...)` on the model's own columns."""
    return RCall(function, model.formula, data=model.source, weights=model.all_weights, **options)


def lm_call(fit: LinearFit) -> RCall:
    tol = fit.call["tol"]
    return model_call("lm", fit.model, tol=None if tol == ALIAS_TOLERANCE else tol)


@recipe("lm")
def _lm(fit: LinearFit) -> Recipe:
    tidy, se = fit.tidy(), fit.se.to_numpy()
    rounding = _ROUNDING_FLOOR * np.abs(fit.model.y).max()
    # A coefficient may be zero but for rounding: its floor is its standard error, or what a
    # rounding of the response would move it by.
    floor = np.full(len(se), np.nan)
    reach = np.abs(fit.solution.inverse_triangle()).sum(axis=1)
    mean_weight = 1.0 if fit.model.weights is None else fit.model.weights.mean()
    floor[fit.solution.kept] = reach * rounding * np.sqrt(fit.n * mean_weight)
    floor = np.fmax(floor, se)
    quantities = {
        "names": Quantity(list(fit.coef.index)),
        "coef": Quantity(fit.coef, TOLERANCE, floor),
        "fitted": Quantity.of_vector(fit.fitted, TOLERANCE, rounding),
        "residuals": Quantity.of_vector(fit.residuals, TOLERANCE, rounding * np.sqrt(fit.n)),
        "df_residual": Quantity(fit.df_residual),
    }
    notes = []
    if fit.model.offset is not None:
        notes.append("R-squared and F are of the response less the offset, as in R's anova().")
    if fit.is_exact:
        notes.append("The fit is exact, so what rests on its variance is noise and not compared.")
    else:
        quantities |= {
            "se": Quantity(se, TOLERANCE),
            "t": Quantity(tidy["statistic"], TOLERANCE, 1.0),
            "p_value": Quantity(tidy["p_value"], TOLERANCE, 1e-300),
            "confint": Quantity(fit.confint(), TOLERANCE, se[:, None]),
            "vcov": Quantity(fit.vcov(), TOLERANCE, np.outer(se, se)),
            "sigma": Quantity(fit.sigma, TOLERANCE),
            "aic": Quantity(fit.aic, TOLERANCE, 1.0),
            "bic": Quantity(fit.bic, TOLERANCE, 1.0),
            "confidence_interval": Quantity.of_vector(
                fit.predict(interval="confidence"), TOLERANCE
            ),
            "r_squared": Quantity(fit.r_squared, TOLERANCE, 1e-4),
            "adj_r_squared": Quantity(fit.adj_r_squared, TOLERANCE, 1e-4),
            "f_statistic": Quantity(fit.f_statistic, TOLERANCE, 1e-4),
            "f_p_value": Quantity(fit.f_p_value, TOLERANCE, 1e-300),
        }
    numbers = RCall("lm_numbers", RESULT)
    return Recipe(
        lm_call(fit), numbers, ("lm.R",), quantities, "print(summary(result))", tuple(notes)
    )


@recipe("anova", of=LinearFit)
def _anova(table: Table) -> Recipe:
    assert table.call is not None
    fits = [Named("fit", lm_call(fit)) for fit in table.call["fits"]]
    quantities = {
        "terms": Quantity([str(label) for label in table.index]),
        "df": Quantity(table["df"]),
        "sum_sq": Quantity(table["sum_sq"], TOLERANCE, table.call["fits"][-1].sigma ** 2),
        "statistic": Quantity(table["statistic"], TOLERANCE, 1.0),
        "p_value": Quantity(table["p_value"], TOLERANCE, 1e-300),
    }
    if any(fit.is_exact for fit in table.call["fits"]):
        # Tests against a variance that is only rounding are noise on both sides.
        del quantities["statistic"], quantities["p_value"]
        quantities["sum_sq"] = Quantity.of_vector(table["sum_sq"], TOLERANCE, _ROUNDING_FLOOR**2)
    if len(fits) > 1:
        quantities |= {
            "res_df": Quantity(table["res_df"]),
            "rss": Quantity.of_vector(table["rss"], TOLERANCE),
        }
    return Recipe(RCall("anova", *fits), RCall("anova_numbers", RESULT), ("lm.R",), quantities)
