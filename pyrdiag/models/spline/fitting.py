"""`smooth_spline`: checks its arguments, places the knots and fits."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.updating import remembers_call
from pyrdiag.data.frames import check_same_rows, check_weights, numeric_vector
from pyrdiag.data.types import Vector
from pyrdiag.errors import InputError, check_choice, check_count, check_flag, check_number, warn
from pyrdiag.models.spline.problem import Groups, SplineProblem, default_knot_count, pool_ties
from pyrdiag.models.spline.result import SplineFit, unit_of
from pyrdiag.models.spline.search import SPAR_LIMIT, Control, criterion, global_search, local_search
from pyrdiag.numerics.splines.knots import evenly_by_rank
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call

_WIDER_SEARCH = 'Try search="global".'


@remembers_call
def smooth_spline(
    x: Vector,
    y: Vector | None = None,
    *,
    w: Vector | None = None,
    df: float | None = None,
    spar: float | None = None,
    lam: float | None = None,
    cv: bool = False,
    all_knots: bool | Vector = False,
    nknots: int | Callable[[int], int] | None = None,
    df_offset: float = 0.0,
    penalty: float = 1.0,
    tol: float | None = None,
    control_spar: Mapping[str, Any] | None = None,
    search: str = "local",
) -> SplineFit:
    """Fit a cubic smoothing spline.

    Parameters
    ----------
    x : array
        The predictor, with at least four distinct values and none missing.
    y : array, optional
        The response. Without it, x is the response and is taken against 1, 2, ...
    w : array, optional
        Weights, which may be zero.
    df, spar, lam : float, optional
        At most one of these fixes the smoothness: the trace of the hat matrix, R's scale-free
        parameter, or the penalty for x scaled to [0, 1]. Without them GCV chooses.
    cv : bool, default False
        Choose by leave-one-out cross-validation instead.
    all_knots : bool or array, default False
        True for a knot at every distinct x, or the knots on x scaled to [0, 1].
    nknots : int or callable, optional
        The number of knots, or a function that gives it from the number of distinct x. By default
        every distinct x is a knot if there are fewer than 50. From there the number grows slowly,
        to 99 knots for 200 values and 200 for 3,200.
    df_offset, penalty : float, default 0 and 1
        GCV counts `df_offset + penalty * df` degrees of freedom.
    tol : float, optional
        Values of x within this count as one. By default 1e-6 of the interquartile range.
    control_spar : mapping, optional
        `low`, `high`, `tol`, `eps` and `maxit` of the search, as in R.
    search : {"local", "global"}, default "local"
        "local" makes R's choice of spar, which can be a local minimum; "global" finds the best one.

    Returns
    -------
    SplineFit

    Notes
    -----
    In R, `smooth.spline`. For several predictors use `gam`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> cars = rd.datasets.load("cars")
    >>> fit = rd.smooth_spline(cars["speed"], cars["dist"])
    >>> round(fit.df, 2), fit.predict([10, 20]).round(1).tolist()
    (2.64, [21.9, 60.7])
    """
    fixed = {"df": df, "spar": spar, "lam": lam}
    if len(given := [name for name, value in fixed.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(given)} each set the smoothness. Give only one.")
    cv = check_flag("cv", cv)
    df_offset, penalty = check_number("df_offset", df_offset), check_number("penalty", penalty, 0)
    check_choice("search", search, ("local", "global"))
    control = Control.of(control_spar)
    if tol is not None:
        tol = check_number("tol", tol, 0, strict=True)
    index = next((each.index for each in (y, x) if isinstance(each, pd.Series)), None)
    labels = _label(x, "x") if y is not None else "x", _label(x if y is None else y, "y")
    xs, ys, ws = _vectors(x, y, w)
    groups = pool_ties(xs, ys, ws, tol)
    distinct = int(np.count_nonzero(groups.w))
    if distinct < 4:
        raise InputError(
            f"A smoothing spline needs at least 4 distinct x with positive weight, not {distinct}."
        )
    scaled = (groups.x - groups.x[0]) / (groups.x[-1] - groups.x[0])
    problem = SplineProblem(groups, scaled, _breaks(scaled, all_knots, nknots))
    notes = []
    is_searched = False
    if lam is not None:
        lam = check_number("lam", lam, problem.lam(-SPAR_LIMIT), problem.lam(SPAR_LIMIT))
        spar = problem.spar(lam)
    elif spar is not None:
        spar = check_number("spar", spar, -SPAR_LIMIT, SPAR_LIMIT)
    elif df is None and _is_straight(problem):
        spar = control.high
        notes.append("y lies on a straight line, so every spar gives the same fit.")
    else:
        is_searched = True
        df = None if df is None else _checked_df(df, distinct, problem)
        score = criterion(problem, df=df, cv=cv, df_offset=df_offset, penalty=penalty)
        if search == "global":
            # Beyond this, GCV's denominator has passed through zero.
            most_df = (problem.total_weight - 1 - df_offset) / max(penalty, 1e-9)
            spar = global_search(problem, score, control, most_df if df is None else math.inf)
        else:
            spar, last = local_search(score, control)
            lam = problem.lam(last)
    lam = problem.lam(spar) if lam is None else lam
    rss, trace = problem.solve(lam)
    fitted, leverage = problem.fitted_and_leverage()
    if not (math.isfinite(rss + trace) and abs(leverage.sum() - trace) < 0.01 * trace):
        raise InputError(
            f"At spar={spar:.4g} the leverages are lost to rounding. Use a larger spar, "
            "fewer knots or a larger tol."
        )
    if is_searched:
        at_top = search == "local" and spar > control.high - 0.01
        notes += _search_notes(groups, trace, df, cv, at_top)
        if df is None and not cv and df_offset + penalty * trace > problem.total_weight + 0.01:
            notes.append(f"GCV has no meaning at so large a df with this penalty. {_WIDER_SEARCH}")
    for note in notes:
        warn(note)
    options = {"cv": cv, "all_knots": all_knots, "df_offset": df_offset, "penalty": penalty}
    options |= {"tol": tol, "control": control, "search": search, "is_searched": is_searched}
    options["nknots"] = None if nknots is None else problem.size - 2
    coef, variances = problem.coefficients()
    return SplineFit(
        call=Call("smooth_spline", {"x": xs, "y": ys, "w": ws, **fixed, **options}),
        notes=tuple(notes),
        df=trace,
        spar=spar,
        lam=lam,
        pen_crit=max(rss - groups.within, 0.0),
        y=fitted,
        lev=leverage,
        knots=problem.knots,
        condition=problem.condition(lam),
        groups=groups,
        labels=labels,
        _coef=coef,
        _variances=variances,
        _factor=problem.penalised_factor(lam),
        _index=index,
        _time_unit=None if y is None else unit_of(x),
    )


def _label(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _vectors(x: Any, y: Any, w: Any) -> tuple[Floats, Floats, Floats | None]:
    """x, y, and the weights scaled to a mean of 1 among the positive ones, as R's `w` shows."""
    ys = numeric_vector(x if y is None else y, "y")
    xs = np.arange(1.0, len(ys) + 1) if y is None else numeric_vector(x, "x")
    ws = None if w is None else numeric_vector(w, "w")
    check_same_rows(x=x, y=y, w=w)
    if len(xs) == 0:
        raise InputError("x and y are empty.")
    if (size := np.abs(ys).max()) > 1e150 or 0 < size < 1e-140:
        raise InputError(f"y reaches {size:g}, whose square is beyond floating point. Rescale it.")
    if ws is not None:
        check_weights(ws, pd.RangeIndex(len(ws)), "w")
        ws *= np.count_nonzero(ws) / ws.sum()
    return xs, ys, ws


def _breaks(scaled: Floats, all_knots: Any, nknots: int | Callable[[int], int] | None) -> Floats:
    if all_knots is False or all_knots is np.False_:
        count = nknots(len(scaled)) if callable(nknots) else nknots
        count = default_knot_count(len(scaled)) if count is None else count
        return evenly_by_rank(scaled, check_count("nknots", count, 2, len(scaled)))
    if nknots is not None:
        raise InputError("all_knots and nknots each set the knots. Give only one.")
    if np.ndim(all_knots) == 0 and check_flag("all_knots", all_knots):
        return scaled
    breaks = numeric_vector(all_knots, "all_knots")
    if len(breaks) < 2 or (np.diff(breaks) <= 0).any() or breaks[0] > 0 or breaks[-1] < 1:
        raise InputError("all_knots must increase strictly and cover [0, 1], the scaled x.")
    return breaks


def _checked_df(df: float, distinct: int, problem: SplineProblem) -> float:
    df, most_df = check_number("df", df), min(distinct, problem.size)
    if not 1 < df <= most_df:
        raise InputError(
            f"df={df:g} must be above 1 and at most {most_df}: there are {distinct} distinct "
            f"x and {problem.size - 2} knots."
        )
    return df


def _is_straight(problem: SplineProblem) -> bool:
    """Is there nothing but rounding about the line? Then GCV would choose by that noise."""
    rss = problem.solve(problem.lam(2.0))[0]
    size = float(np.abs(problem.groups.y).max())
    return math.sqrt(rss / problem.total_weight) <= 1e-15 * size * math.sqrt(problem.size)


def _search_notes(
    groups: Groups, trace: float, df: float | None, cv: bool, at_top: bool
) -> list[str]:
    notes = []
    if df is not None:
        if abs(trace - df) > 0.01 * df:
            remedy = _WIDER_SEARCH if df >= 2 else "A straight line has 2."
            notes.append(f"df={df:g} was not reached; the fit has {trace:.4g}. {remedy}")
    elif at_top and trace > 2.5:
        notes.append(
            f"The search stopped at its largest spar, with df {trace:.4g}. {_WIDER_SEARCH}"
        )
    elif trace > np.count_nonzero(groups.w) - 0.5 and groups.within == 0:
        notes.append("The chosen spline interpolates the data. Consider setting df.")
    if cv and df is None and len(groups.x) < len(groups.order):
        notes.append("With tied x, cv=True leaves out all rows at an x together; GCV suits better.")
    return notes
