"""What deleting each row would do to a fit, without refitting.

The measures are exact for least squares, penalised or not, at fixed weights and smoothing. For
other families they are R's approximations by one step of the iteration.

They are exact too at a fixed correlation of the rows. A row's residual and leverage are then those
of the part of it that the other rows do not predict.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyrdiag.core.contract import (
    FittedModel,
    Linearisation,
    counted_rows,
    deletion_design,
    weighted_design,
)
from pyrdiag.core.residuals import deletion_residuals, residuals_of
from pyrdiag.errors import InputError, listing
from pyrdiag.formula import Model
from pyrdiag.numerics.linalg import deletion
from pyrdiag.numerics.linalg.deletion import Leverage
from pyrdiag.numerics.types import Floats

ONE_DF_LEFT = (
    "With one residual degree of freedom no variance is left once a row is deleted, so the "
    "measures that need it are NaN."
)


@dataclass(frozen=True, eq=False)
class Deletion:
    """Measures of the rows that count. `sigma` is the residual deviation without each.

    `cutoffs` replace R's limits for flagging rows.
    """

    columns: Mapping[str, Floats]
    sigma: Floats
    dfbetas: pd.DataFrame
    caveats: Sequence[str] = ()
    likelihood_cutoff: float = math.nan
    cutoffs: Mapping[str, float] | None = None


@singledispatch
def deletion_measures(fit: FittedModel, *, on_pearson: bool = False) -> Deletion:
    """A model with measures of its own registers them here.

    The measures rest on the deviance residuals, as in R up to 4.5, or `on_pearson`'s as later.
    """
    linear, used = fit.linearisation, counted_rows(fit.response.weights)
    if linear.coef_root.shape[1] == 0:
        raise InputError(f'"{fit.formula}" has no coefficients for a row to influence.')
    is_projection = not (linear.is_penalised or fit.has_correlated_rows)
    lever = deletion.leverage(deletion_design(fit), is_projection=is_projection)
    residuals, pearson = _residuals(fit, linear, lever)
    standardised = pearson if on_pearson else residuals
    if on_pearson and not fit.has_correlated_rows:
        # Pearson's residuals again, but with the weights of the last iteration.
        residuals = (np.sqrt(linear.weights) * residuals_of(fit, "working"))[used]
    left = _without_each_row(fit, linear, lever, residuals, pearson)
    hat, slack = lever.hat, np.where(lever.slack > 0, lever.slack, np.nan)
    df, edf = fit.df_residual, fit.n - fit.df_residual
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        is_known = fit.has_known_scale and not fit.family.rescales_deletions
        keeps_scale = on_pearson and is_known
        sigma_left = np.ones(len(hat)) if keeps_scale else np.sqrt(left.deviance / left.df)
        odds, root_slack = hat / slack, np.sqrt(slack)
        pull = residuals if fit.family.variance.is_exponential else pearson
        deleted = pull / (sigma_left * root_slack)
        displacement = pearson**2 * odds / (slack * linear.dispersion)
        studentised = np.copysign(np.sqrt(standardised**2 + odds * pearson**2), pearson)
        columns = {
            "hat": hat,
            "rstandard": standardised / (math.sqrt(linear.dispersion) * root_slack),
            "rstudent": studentised if is_known else studentised / sigma_left,
            "cooks_distance": displacement / edf,
            "dffits": deleted * np.sqrt(odds),
            "covratio": (df / (df - 1 + deleted**2)) ** edf / slack,
            "likelihood_distance": displacement,
        }
        steps = deletion.deleted_residuals(lever, pull) / sigma_left
    cutoff, deviance = math.nan, _sum_of_squares(fit, residuals)
    if _is_least_squares(fit):
        rise = np.where(lever.slack > 0, left.rise, np.nan)
        distance = deletion.likelihood_distance(len(hat), deviance, left.deviance, rise, 0.0)
        columns["likelihood_distance"], cutoff = distance, deletion.likelihood_cutoff(len(hat), edf)
    caveats = _caveats(fit, linear, sigma_left, 0.0 if keeps_scale else deviance)
    return Deletion(columns, sigma_left, _dfbetas(fit, linear, lever, steps), caveats, cutoff)


def _is_least_squares(fit: FittedModel) -> bool:
    """Does the model have no choice of family?"""
    return fit.residual_type == "response"


def _residuals(fit: FittedModel, linear: Linearisation, lever: Leverage) -> tuple[Floats, Floats]:
    """The deviance and the Pearson residuals of the rows that count."""
    used = counted_rows(fit.response.weights)
    pearson = deletion_residuals(fit)[used]
    if not (_is_least_squares(fit) or fit.has_correlated_rows):
        return residuals_of(fit, "deviance")[used], pearson
    if linear.is_exact:
        pearson = np.full(len(pearson), np.nan)
    elif not (linear.is_penalised or fit.has_correlated_rows):
        pearson = deletion.sharpen(lever, pearson)
    return pearson, pearson


def _sum_of_squares(fit: FittedModel, residuals: Floats) -> float:
    independent = residuals_of(fit, "normalized") if fit.has_correlated_rows else residuals
    return float(independent @ independent)


class _Remainder(NamedTuple):
    """Without each row: the others' deviance and its df, and the rise in that of all rows."""

    deviance: Floats
    df: Floats | float
    rise: Floats


def _without_each_row(
    fit: FittedModel, linear: Linearisation, lever: Leverage, residuals: Floats, pearson: Floats
) -> _Remainder:
    errors = deletion.deleted_residuals(lever, residuals)
    rise = lever.hat * errors**2
    df: Floats | float = fit.df_residual - 1
    if _is_least_squares(fit) and not (linear.is_penalised or fit.has_correlated_rows):
        return _Remainder(deletion.deleted_rss(lever, residuals), df, rise)
    deviance = _sum_of_squares(fit, residuals) - residuals * errors
    if linear.is_penalised:
        # Deleting row i adds errors[i] times column i of H to the residuals e. With a penalty,
        # neither is He zero nor is HH equal to H.
        basis = whole = lever.basis
        if fit.has_correlated_rows:
            whole, pearson = weighted_design(fit), residuals_of(fit, "normalized")
        shrinkage = lever.hat - np.einsum("ij,ij->i", basis @ (whole.T @ whole), basis)
        correction = 2 * errors * (basis @ (pearson @ whole)) - errors**2 * shrinkage
        deviance, rise = deviance + correction, rise + correction
        df = df + deletion.deleted_residuals(lever, shrinkage)
    return _Remainder(np.where((deviance > 0) & (df > 0), deviance, np.nan), df, rise)


def _dfbetas(
    fit: FittedModel, linear: Linearisation, lever: Leverage, steps: Floats
) -> pd.DataFrame:
    """Of the parametric coefficients: a smooth's single coefficients mean nothing."""
    shown = fit.coef.notna().to_numpy().copy()
    if isinstance(fit.model, Model):
        shown[fit.model.x.shape[1] :] = False
    values = deletion.dfbetas(linear.coef_root[shown], lever.basis, steps)
    return pd.DataFrame(values, columns=fit.coef.index[shown], copy=False)


def _caveats(
    fit: FittedModel, linear: Linearisation, sigma_left: Floats, deviance: float
) -> list[str]:
    """Why the measures that rest on the variance, with or without a row, are undefined."""
    if _is_least_squares(fit):
        if linear.is_exact:
            return ["The fit is exact, so only the leverages are defined."]
        if fit.df_residual == 1:
            return [ONE_DF_LEFT]
    caveats = []
    if undefined := np.count_nonzero(np.isnan(sigma_left)):
        caveats.append(
            f"For {undefined} row(s) no deviance is left once the row is deleted, so the measures "
            "that need it are NaN."
        )
    if (exact := sigma_left**2 * (fit.df_residual - 1) < 1e-26 * deviance).any():
        labels = fit.model.index[counted_rows(fit.response.weights)][exact]
        caveats.append(
            f"Without row(s) {listing(labels, 5)} the fit is exact, so the measures that divide "
            "by the variance left are infinite but for rounding."
        )
    if getattr(fit, "is_separated", False):
        caveats.append("The fit shows separation, so these approximations do not hold.")
    return caveats
