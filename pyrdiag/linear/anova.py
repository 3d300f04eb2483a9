"""Analysis of variance: sequential for one fit, or between nested fits."""

from collections.abc import Sequence
from functools import singledispatch
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.errors import InputError
from pyrdiag.formula import Model
from pyrdiag.linear.lm import LinearFit
from pyrdiag.numerics.least_squares import least_squares
from pyrdiag.results import Call, Fit, Table
from pyrdiag.results.printing import format_dropped


@singledispatch
def anova(fit: Any, *more: Any, **options: Any) -> Table:
    """The sequential table of one fit, or the comparison of several nested fits."""
    raise InputError(f"anova() takes fits of lm, glm or nls, not {type(fit).__name__}.")


@anova.register
def _linear_anova(fit: LinearFit, *more: Any, **options: Any) -> Table:
    if options:
        raise InputError(f"anova() of linear models has no option {next(iter(options))!r}.")
    if not more:
        return _sequential(fit)
    fits = (fit, *more)
    check_comparable(fits)
    for first, second in pairwise(fits):
        smaller, larger = sorted((first, second), key=lambda each: each.rank)
        check_nested(smaller.model, larger.model)
    return nested_table(fits, [each.deviance for each in fits], Call("anova", {"fits": fits}))


def _sequential(fit: LinearFit) -> Table:
    spec = fit.model.spec
    terms = spec.assign[fit.solution.kept]
    shown = np.unique(terms[terms > 0])
    df = np.append(np.bincount(terms)[shown], fit.df_residual)
    sum_sq = np.append(np.bincount(terms, fit.solution.effects**2)[shown], fit.deviance)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_sq = np.where(df > 0, sum_sq / df, np.nan)
        statistic = np.append(mean_sq[:-1] / mean_sq[-1], np.nan)
    columns = {"df": df, "sum_sq": sum_sq, "mean_sq": mean_sq, "statistic": statistic}
    columns["p_value"] = special.fdtrc(df, fit.df_residual, statistic)
    labels = spec.term_labels
    return Table.of(
        pd.DataFrame(
            columns, pd.Index([*(labels[k - 1] for k in shown), "Residuals"], name="term")
        ),
        Call("anova", {"fits": (fit,)}),
        f"Analysis of Variance Table\n\nResponse: {fit.model.response_name}",
        [*format_dropped(fit.n_dropped), *fit.notes],
    )


def nested_table(fits: Sequence[Fit], sums_of_squares: Sequence[float], call: Call) -> Table:
    """F tests between neighbouring fits, against the variance of the largest."""
    res_df, rss = np.array([fit.df_residual for fit in fits]), np.array(sums_of_squares)
    df, sum_sq = -np.diff(res_df, prepend=np.nan), -np.diff(rss, prepend=np.nan)
    largest = int(res_df.argmin())
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_sq = np.where(df != 0, sum_sq / df, np.nan)
        statistic = np.maximum(mean_sq, 0) / (rss[largest] / res_df[largest])
    columns = {
        "res_df": res_df,
        "rss": rss,
        "df": df,
        "sum_sq": sum_sq,
        "mean_sq": mean_sq,
        "statistic": statistic,
        "p_value": special.fdtrc(np.abs(df), res_df[largest], statistic),
    }
    models = (f"Model {place}: {fit.formula}" for place, fit in enumerate(fits, 1))
    title = "\n".join(["Analysis of Variance Table", "", *models])
    frame = pd.DataFrame(columns, pd.RangeIndex(1, len(fits) + 1))
    return Table.of(frame, call, title, fits[largest].notes)


def check_comparable(fits: Sequence[Any]) -> None:
    """Refuse fits of different kinds, rows, responses or weights. Each must have a `model`."""
    first = fits[0].model
    for place, fit in enumerate(fits[1:], 2):
        if type(fit) is not type(fits[0]):
            raise InputError(f"anova() compares fits of one kind, but model {place} is not.")
        other = fit.model
        if not first.index.equals(other.index):
            raise InputError(
                f"Models 1 and {place} use different rows ({first.n} and {other.n}). "
                "Drop the incomplete rows first, and fit both to the same data."
            )
        if isinstance(fit, LinearFit) and not np.array_equal(first.y, other.y):
            raise InputError(f"Models 1 and {place} have different responses.")
        weights = [np.ones(m.n) if m.weights is None else m.weights for m in (first, other)]
        if not np.array_equal(weights[0], weights[1]):
            raise InputError(f"Models 1 and {place} have different weights.")


def check_nested(smaller: Model, larger: Model) -> None:
    """Refuse unless the larger model can reproduce every fit of the smaller."""
    offsets = [np.zeros(m.n) if m.offset is None else m.offset for m in (smaller, larger)]
    columns = np.column_stack([smaller.x, offsets[0] - offsets[1]])
    root = np.ones(larger.n) if larger.weights is None else np.sqrt(larger.weights)
    span = least_squares(larger.x, np.zeros(larger.n), larger.weights)
    basis, columns = root[:, None] * span.whiten(larger.x), root[:, None] * columns
    outside = columns - basis @ (basis.T @ columns)
    outside -= basis @ (basis.T @ outside)
    if (np.linalg.norm(outside, axis=0) > 1e-6 * np.linalg.norm(columns, axis=0)).any():
        raise InputError(
            f'"{smaller.formula}" is not nested in "{larger.formula}", so a test between them '
            "has no meaning. Compare their aic instead."
        )
