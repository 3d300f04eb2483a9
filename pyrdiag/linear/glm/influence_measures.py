"""`influence` for glm: R's approximations by one step of the iteration."""

import numpy as np
import pandas as pd

from pyrdiag.errors import InputError
from pyrdiag.linear.glm.fit import GlmFit
from pyrdiag.linear.influence import InfluenceTable, fitted_rows, influence, influence_table
from pyrdiag.numerics import deletion


@influence.register
def _glm_influence(fit: GlmFit) -> InfluenceTable:
    if fit.rank == 0:
        raise InputError(f'"{fit.formula}" has no coefficients for a row to influence.')
    used = fitted_rows(fit.response.weights)
    rows = deletion.Rows(fit.solution, fit.model.x[used], np.sqrt(fit.working_weights[used]))
    lever = deletion.leverage(rows.basis())
    hat, slack = lever.hat, np.where(lever.slack > 0, lever.slack, np.nan)
    residuals, pearson = (fit.resid(kind).to_numpy()[used] for kind in ("deviance", "pearson"))
    errors = deletion.deleted_residuals(lever, residuals)
    left, caveats = fit.deviance - residuals * errors, []
    if undefined := np.count_nonzero((left <= 0) | (fit.df_residual < 2)):
        caveats.append(
            f"For {undefined} row(s) no deviance is left once the row is deleted, so the measures "
            "that need it are NaN."
        )
    if fit.is_separated:
        caveats.append("The fit shows separation, so these approximations do not hold.")
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variance_left = np.where((left > 0) & (fit.df_residual > 1), left, np.nan)
        variance_left /= fit.df_residual - 1
        sigma_left = np.sqrt(variance_left)
        studentised = np.copysign(np.sqrt(residuals**2 + hat * pearson**2 / slack), residuals)
        displacement = hat * (pearson / slack) ** 2 / fit.dispersion
        columns = {
            "hat": hat,
            "rstandard": residuals / np.sqrt(fit.dispersion * slack),
            "rstudent": studentised if fit.has_known_scale else studentised / sigma_left,
            "cooks_distance": displacement / fit.rank,
            "dffits": residuals * np.sqrt(hat) / (sigma_left * slack),
            "covratio": (variance_left * fit.df_residual / fit.deviance) ** fit.rank / slack,
            "likelihood_distance": displacement,
        }
    dfbetas = deletion.dfbetas(fit.solution, lever.basis, errors / sigma_left)
    frame = pd.DataFrame(dfbetas, columns=fit.coef.index[fit.solution.kept], copy=False)
    return influence_table(fit, used, columns, frame, caveats, likelihood_cutoff=np.nan)
