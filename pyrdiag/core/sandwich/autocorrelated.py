"""The covariance of Newey and West, for rows in series: sandwich's `NeweyWest`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.contract import FittedModel, counted_rows
from pyrdiag.core.options import refuse_options
from pyrdiag.core.sandwich.covariance import Covariance, Factored, covariance_table
from pyrdiag.core.sandwich.scores import MEAT_ALONE, Scores, checked_scores, counted_df
from pyrdiag.core.sandwich.variables import as_numbers_or_codes, read_variables
from pyrdiag.data.frames import check_finite, is_categorical
from pyrdiag.data.types import PerRow
from pyrdiag.errors import InputError, check_count, check_flag, listing, warn
from pyrdiag.formula import Factor, Model
from pyrdiag.formula.evaluate import Evaluator
from pyrdiag.formula.syntax import Name
from pyrdiag.numerics.linalg.least_squares import ALIAS_TOLERANCE, column_lengths
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Call

_IN_THE_RESULT = "The result's lag and method say what was used. Leave it out."
_R_ARGUMENTS = {
    "sandwich": MEAT_ALONE,
    "verbose": _IN_THE_RESULT,
    "diagnostics": _IN_THE_RESULT,
    "ar_method": 'Prewhitening is by least squares, R\'s default "ols". Leave it out.',
    "data": "order_by may name any column of the fit's data, or hold the values.",
}
# Months and quarters differ in length by less than this; a missing one doubles the step.
_UNEVEN_STEP = 1.5


def newey_west(
    fit: FittedModel,
    lag: int | None = None,
    *,
    order_by: PerRow | None = None,
    prewhite: bool | int = True,
    adjust: bool = False,
    **unsupported: Any,
) -> Covariance:
    """The covariance of the coefficients under serial correlation and unequal variances.

    Parameters
    ----------
    fit : Fit
        A fitted model whose rows are one evenly spaced series.
    lag : int, optional
        The last lag with a positive weight. By default it is chosen from the data.
    order_by : str or array, optional
        A column's name, a value for each row, or a formula such as "~ year". By default the rows
        are in the order of the data. Ties keep that order; they and gaps give a warning.
    prewhite : bool or int, default True
        The order of a vector autoregression that is taken out of the scores first. True is 1.
    adjust : bool, default False
        Multiply by n / (n - k).
    **unsupported
        R's other arguments are refused by name.

    Returns
    -------
    Covariance

    Notes
    -----
    In R, `sandwich::NeweyWest`. With a `lag` and `prewhite=False` it is the estimator of Newey and
    West (1987).

    References
    ----------
    Newey and West (1987), A simple, positive semi-definite, heteroskedasticity and autocorrelation
    consistent covariance matrix. Newey and West (1994), Automatic lag selection in covariance
    matrix estimation.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> fit = rd.lm("Temp ~ Wind", rd.datasets.load("airquality"))
    >>> covariance = rd.newey_west(fit)
    >>> covariance.lag, covariance.se.round(2).to_dict()
    (4, {'(Intercept)': 2.96, 'Wind': 0.27})
    """
    refuse_options("newey_west", unsupported, _R_ARGUMENTS)
    is_flag = isinstance(prewhite, bool | np.bool_)
    order = int(prewhite) if is_flag else check_count("prewhite", prewhite, 0)
    lag = None if lag is None else check_count("lag", lag, 0)
    adjust = check_flag("adjust", adjust)
    scores = checked_scores(fit, "newey_west")
    places, caveats = _series_order(fit, order_by, scores.labels)
    series, recolouring = _prewhitened(scores.rows[places], order, _units(scores))
    used = lag
    if used is None:
        used = _automatic_lag(series @ _summing_weights(fit, scores), scores.n, order)
    if used >= len(series):
        caveats.append(
            f"The lag of {used} is beyond the {len(series)} rows of the series, which makes the "
            "standard errors too small. Give a smaller lag."
        )
    meat = recolouring @ _bartlett_sum(series, used) @ recolouring.T
    factored = Factored(scores.bread, meat * (scores.n / counted_df(fit) if adjust else 1.0))
    options = {"lag": lag, "prewhite": order, "adjust": adjust}
    call = Call(
        "newey_west", {"fit": fit, "order": None if order_by is None else places, **options}
    )
    method = f"Newey-West, lag {used}" + (f", prewhitened by VAR({order})" if order else "")
    table = covariance_table(fit, scores, factored, call, method, caveats)
    table.lag = used
    return table


def _series_order(
    fit: FittedModel, order_by: PerRow | None, labels: pd.Index
) -> tuple[Ints, list[str]]:
    """The places of the rows from first to last, and the caveats on their spacing."""
    if order_by is None:
        name, places = "The series", np.arange(len(labels))
        times = fit.model.rows[counted_rows(fit.response.weights)].astype(float)
    else:
        name, times = _times(fit, order_by)
        places = np.argsort(times, kind="stable")
    steps, caveats = np.abs(np.diff(times[places])), []
    if not steps.any():
        raise InputError(f"{name} has the same value in every row, so it gives no order.")
    if ties := np.count_nonzero(steps == 0):
        caveats.append(
            f"{name} has {ties} tie(s). Tied rows are taken as successive, in the order of the "
            "data. If they are different units at one time, use vcov_cl()."
        )
    if len(gaps := np.flatnonzero(steps > _UNEVEN_STEP * np.quantile(steps[steps > 0], 0.25))):
        caveats.append(
            f"{name} has {len(gaps)} gap(s), after row(s) {listing(labels[places[gaps]], 3)}. "
            "As in R, the rows on the two sides of a gap are taken as neighbours."
        )
    return places, caveats


def _times(fit: FittedModel, order_by: PerRow) -> tuple[str, Floats]:
    (name, values), *others = read_variables(fit, order_by, "order_by")
    if others:
        raise InputError(
            f"order_by has {len(others) + 1} variables, but must give one number for each row, "
            'as "~ I(12 * year + month)" does.'
        )
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.astype("int64")
    value = Evaluator(values.to_frame(name)).variable(Name(name))
    if isinstance(value, Factor) and not is_categorical(values):
        warn(
            f"{name} is text, so the series is in the order {listing(value.levels, 4)}. If that is "
            "not the order of time, convert it to numbers or dates."
        )
    times = as_numbers_or_codes(value, name)
    check_finite(times, name, values.index)
    return name, times


def _units(scores: Scores) -> Floats:
    """The lengths of the weighted columns: 1, but tiny for those that a penalty holds at zero."""
    lengths = column_lengths(scores.design * np.sqrt(scores.weights)[:, None])
    return np.where(lengths > 0, lengths, 1.0)


def _prewhitened(series: Floats, order: int, units: Floats) -> tuple[Floats, Floats]:
    """The residuals of a vector autoregression, and the matrix that undoes it in the long run."""
    n, width = series.shape
    if order == 0:
        return series, np.eye(width)
    if n - order <= order * width:
        raise InputError(
            f"prewhite={order} fits {order * width} coefficients to each score, which {n} rows "
            "cannot do. Use prewhite=False."
        )
    series = series / units
    past = np.hstack([series[order - lag : n - lag] for lag in range(1, order + 1)])
    slopes, _, rank, _ = np.linalg.lstsq(past, series[order:], rcond=ALIAS_TOLERANCE)
    if rank < past.shape[1]:
        raise InputError(
            "The scores are collinear, as when one row alone determines a coefficient, so they "
            "cannot be prewhitened. Use prewhite=False."
        )
    total = slopes.reshape(order, width, width).sum(axis=0).T
    recolouring = np.linalg.inv(np.eye(width) - total) * units[:, None] / units
    return (series[order:] - past @ slopes) * units, recolouring


def summed_coefficients(fit: FittedModel) -> Floats:
    """1 for each coefficient whose score counts in the choice of lag: all but the intercept."""
    counted = fit.coef.notna().to_numpy(float, copy=True)
    if isinstance(fit.model, Model) and counted.sum() > 1:
        counted[np.flatnonzero((fit.model.x == 1).all(axis=0))] = 0.0
    return np.asarray(counted)


def _summing_weights(fit: FittedModel, scores: Scores) -> Floats:
    """What turns a whitened score into the sum of those of `summed_coefficients`."""
    lengths = column_lengths(scores.whitening.T)
    kept = lengths > 0
    unit, target = scores.whitening[kept] / lengths[kept, None], summed_coefficients(fit)[kept]
    return np.asarray(np.linalg.lstsq(unit, target / lengths[kept], rcond=None)[0], float)


def _automatic_lag(series: Floats, n: int, order: int) -> int:
    """Newey and West (1994), for Bartlett's weights. `n` counts the rows before prewhitening."""
    if not series.any():
        return 0
    series = series / np.abs(series).max()
    reach = math.floor((3 if order else 4) * (n / 100) ** (2 / 9))
    lags = np.arange(1, min(reach, len(series) - 1) + 1)
    products = np.array([series[lag:] @ series[:-lag] for lag in lags])
    long_run = series @ series + 2 * products.sum()
    if abs(long_run) <= 1e-12 * (series @ series):
        raise InputError("The series is too short for a lag to be chosen from it. Give a lag.")
    return math.floor(1.1447 * ((2 * lags @ products / long_run) ** 2 * n) ** (1 / 3))


def _bartlett_sum(series: Floats, lag: int) -> Floats:
    """The cross products of all pairs of rows, with weights 1 - distance / (lag + 1).

    Two rows share lag + 1 - distance windows of lag + 1 rows, so this is the cross product of
    the moving sums, and its cost does not grow with the lag.
    """
    n = len(series)
    width = min(lag + 1, n)
    running = np.cumsum(series, axis=0)
    total = running[-1]
    sums = np.vstack([running, np.broadcast_to(total, (width - 1, len(total)))])
    sums[width:] -= running[:-1]
    return (sums.T @ sums + (lag + 1 - width) * np.outer(total, total)) / (lag + 1)
