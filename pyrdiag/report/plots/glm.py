"""R's diagnostic panels for a generalised linear model."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from pyrdiag.errors import InputError, collect_warnings
from pyrdiag.linear.glm import GlmFit
from pyrdiag.linear.influence import fitted_rows, influence
from pyrdiag.report.canvas import draw
from pyrdiag.report.plots.lm import Diagnostics, checked_style, draw_panels


@draw.register
def _glm_fit(
    fit: GlmFit,
    *,
    which: int | Sequence[int] = (1, 2, 3, 5),
    id_n: int = 3,
    cook_levels: Sequence[float] = (0.5, 1.0),
    add_smooth: bool = True,
) -> Figure:
    """Pearson residuals, since the contours of Cook's distance hold only for those."""
    if fit.df_residual == 0 or not fit.dispersion > 0:
        raise InputError(f'"{fit.formula}" fits exactly, so it has no residuals to plot.')
    with collect_warnings():
        table = influence(fit)
    used, hat = fitted_rows(fit.response.weights), table["hat"].to_numpy()
    pearson = fit.resid("pearson").to_numpy()[used]
    shown = Diagnostics(
        labels=table.index,
        fitted=fit.linear_predictors.to_numpy()[used],
        residuals=pearson,
        rstandard=pearson / np.sqrt(fit.dispersion * np.where(hat < 1, 1 - hat, np.nan)),
        hat=hat,
        cooks_distance=table["cooks_distance"].to_numpy(),
        rank=fit.rank,
        flagged=np.flatnonzero(table.influential),
        residual_name="Pearson residuals",
        fitted_name="Linear predictor",
        smooth_iterations=0,
        **checked_style(id_n, cook_levels, add_smooth),
    )
    return draw_panels(shown, which)
