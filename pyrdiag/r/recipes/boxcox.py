"""The Box-Cox profile in R."""

import numpy as np

from pyrdiag.linear.boxcox import BoxCox
from pyrdiag.r.code import RESULT, Named, RCall
from pyrdiag.r.recipe import Quantity, Recipe, recipe
from pyrdiag.r.recipes.lm import TOLERANCE, lm_call
from pyrdiag.r.recipes.residual_tests import P_TOLERANCE


@recipe("boxcox")
def _boxcox(result: BoxCox) -> Recipe:
    fit, grid = result.call["fit"], result.profile["lam"].to_numpy()
    model = Named("fit", lm_call(fit))
    notes: tuple[str, ...] = ()
    if fit.model.weights is None:
        # Within `eps` of 0 MASS uses a short series, which its default lets reach too far.
        eps = 1e-4 if ((grid != 0) & (np.abs(grid) <= 0.02)).any() else None
        # Without its response the fit would be run again, where its data are not in sight.
        model.value.arguments.append(("y", True))
        call = RCall("MASS::boxcox", model, plotit=False, eps=eps, **{"lambda": grid})
    else:
        call = RCall("weighted_boxcox", model, **{"lambda": grid})
        notes = ("MASS::boxcox mishandles weights, so R refits at each power.",)
    width = min(result.interval[1] - result.interval[0], 1e3)
    quantities = {
        "profile": Quantity(result.profile["log_lik"], TOLERANCE, 1.0),
        "lam": Quantity(result.lam, TOLERANCE, max(1.0, width)),
        "interval": Quantity(result.interval, TOLERANCE, 1.0),
        "log_lik": Quantity(result.log_lik, TOLERANCE, 1.0),
        "statistic": Quantity(result.tests["statistic"], TOLERANCE, 1.0),
        "p_value": Quantity(result.tests["p_value"], P_TOLERANCE, 1e-300),
    }
    if result.call["is_exact"]:
        quantities = {"lam": Quantity(result.lam, 1e-3, 1.0)}
        notes += ("The likelihood is a spike of rounding noise, so only its place is compared.",)
    numbers = RCall("boxcox_numbers", RESULT, model, level=result.level)
    return Recipe(call, numbers, ("boxcox.R",), quantities, notes=notes)
