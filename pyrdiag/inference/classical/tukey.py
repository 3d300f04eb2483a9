"""Tukey's honest significant differences between the levels of factors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.data.frames import as_frame, numeric_vector
from pyrdiag.data.types import Data, Vector
from pyrdiag.errors import InputError, check_flag, check_level, did_you_mean, listing, warn
from pyrdiag.formula import Factor, Formula, parse_formula
from pyrdiag.formula.syntax import Apply, FormulaLike, Name, deparse
from pyrdiag.inference.classical import studentized_range
from pyrdiag.models.lm import LinearFit, lm
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Call, Result
from pyrdiag.results.printing import format_column, format_dropped, format_table

MAX_GROUPS = 200


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TukeyComparisons(Result):
    """The result of `tukey_hsd`. Its p-values and intervals hold for a term's pairs together.

    Attributes
    ----------
    table : DataFrame
        A row for each pair of levels, labelled as in R: "b-a" is b less a.
    estimate, statistic, p_value : Series
        Columns of `table`: the difference, its studentized range and its adjusted p-value.
    conf_int : DataFrame
        The columns `conf_low` and `conf_high`.
    conf_level, df : float
        The family-wise level, and the residual degrees of freedom.
    fit : LinearFit
        The model whose means are compared.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> pairs = rd.tukey_hsd("mpg ~ cyl", rd.datasets.load("mtcars"))
    >>> pairs.estimate.round(2).to_dict()
    {'6-4': -6.92, '8-4': -11.56, '8-6': -4.64}
    """

    table: pd.DataFrame
    conf_level: float
    df: float
    fit: LinearFit
    method: str = "Tukey multiple comparisons of means"

    @property
    def estimate(self) -> pd.Series:
        return self.table["estimate"]

    @property
    def statistic(self) -> pd.Series:
        return self.table["statistic"]

    @property
    def p_value(self) -> pd.Series:
        return self.table["p_value"]

    @property
    def conf_int(self) -> pd.DataFrame:
        return self.table[["conf_low", "conf_high"]]

    def tidy(self) -> pd.DataFrame:
        table = self.table.reset_index()
        return table[["term", *table.columns.drop("term")]]

    def glance(self) -> pd.DataFrame:
        """One row that describes the comparisons as a whole."""
        return pd.DataFrame([{"df": self.df, "conf_level": self.conf_level, "method": self.method}])

    def _summary_lines(self) -> list[str]:
        lines = [f"  {self.method}", f"    {100 * self.conf_level:g}% family-wise confidence level"]
        lines += ["", f"Fit: {self.fit.formula}", *format_dropped(self.fit.n_dropped)]
        for term, rows in self.table.groupby("term", sort=False):
            headings = {"diff": "estimate", "lwr": "conf_low", "upr": "conf_high"}
            cells = {heading: format_column(rows[name], 7) for heading, name in headings.items()}
            cells["p adj"] = ["NA" if math.isnan(p) else f"{p:.7f}" for p in rows["p_value"]]
            lines += ["", f"${term}", format_table(rows.index, cells)]
        return lines


def tukey_hsd(
    x: LinearFit | FormulaLike | Vector | Mapping[Any, Vector],
    *more: Vector | Data,
    which: str | Sequence[str] | None = None,
    ordered: bool = False,
    conf_level: float = 0.95,
    data: Data | None = None,
) -> TukeyComparisons:
    """Compare every pair of a factor's levels, with family-wise intervals and p-values.

    Parameters
    ----------
    x : LinearFit, str, array or mapping
        A fit of `lm` with an intercept and no weights or offset; a formula such as "y ~ treatment +
        block"; the first group; or a mapping from names to groups.
    *more : array or table
        The other groups; after a formula, its data.
    which : str or sequence of str, optional
        The terms to compare, each of up to 200 groups. By default all that are made of factors.
    ordered : bool, default False
        Sort the levels by their means first, so that no difference is negative.
    conf_level : float, default 0.95
        The family-wise level of the intervals.
    data : table, optional
        The data of a formula.

    Returns
    -------
    TukeyComparisons

    Notes
    -----
    In R, `TukeyHSD`. Unequal groups get the Tukey-Kramer interval. With several unbalanced terms
    the means depend on the terms' order, as in R, and a warning says so.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> pairs = rd.tukey_hsd("mpg ~ cyl", rd.datasets.load("mtcars"))
    >>> pairs.p_value.round(4).to_dict()
    {'6-4': 0.0003, '8-4': 0.0, '8-6': 0.0112}
    """
    level = check_level("conf_level", conf_level)
    check_flag("ordered", ordered)
    fit = _as_fit(x, more, data)
    model, labels = fit.model, list(fit.model.spec.term_labels)
    if model.weights is not None or model.offset is not None or not model.spec.terms.intercept:
        raise InputError("tukey_hsd() needs a fit with an intercept, and no weights or offset.")
    if fit.is_exact:
        raise InputError("The fit leaves no residual variance to compare the means against.")
    factors = _factor_terms(fit)
    chosen = list(factors) if which is None else _as_list(which)
    if not factors or not chosen:
        raise InputError(
            f'"{fit.formula}" has no factor to compare. Put factor() around the groups.'
        )
    if unknown := [name for name in chosen if name not in factors]:
        hint = did_you_mean(str(unknown[0]), factors)
        raise InputError(f"which={unknown[0]!r} is not a term of factors. {hint}")
    basis, terms = fit.solution.whiten(model.x), model.spec.assign[fit.solution.kept]
    tables, notes = [], []
    if which is None and (others := [label for label in labels if label not in factors]):
        notes.append(f"Not compared, as they are not factors: {listing(others)}.")
    for label in dict.fromkeys(chosen):
        codes, names = _cells(label, list(factors[label].values()))
        # A cell's mean is made of the sequential effects of the term and of its margins.
        margins = [k for k, parts in factors.items() if parts.keys() <= factors[label].keys()]
        is_margin = np.isin(terms - 1, [labels.index(margin) for margin in margins])
        means = _means(codes, basis[:, is_margin] @ fit.solution.effects[is_margin], len(names))
        if _is_confounded(codes, basis[:, ~is_margin & (terms > 0)]):
            notes.append(
                f"{label} is not balanced against the other terms, so its means depend on their "
                "order and are not fully adjusted for them."
            )
        if not (counts := np.bincount(codes, minlength=len(names))).all():
            notes.append(f"{label} has no rows for {listing(np.array(names)[counts == 0])}.")
        tables.append(_pairs(fit, label, pd.Series(means, names), counts, ordered, level))
    for note in notes:
        warn(note)
    return TukeyComparisons(
        call=Call(
            "tukey_hsd", {"fit": fit, "which": tuple(dict.fromkeys(chosen)), "ordered": ordered}
        ),
        notes=tuple(notes),
        table=pd.concat(tables),
        conf_level=level,
        df=fit.df_residual,
        fit=fit,
    )


def _as_list(which: Any) -> list[str]:
    return [which] if np.ndim(which) == 0 else list(which)


def _as_fit(x: Any, more: tuple[Any, ...], data: Any) -> LinearFit:
    if isinstance(x, str | Formula):
        if len(more) + (data is not None) != 1:
            raise InputError(f'The formula "{x}" needs its data, once: after it, or as data=.')
        formula, frame = parse_formula(x), as_frame(more[0] if more else data)
        # In "y ~ dose" the doses can only be meant as groups.
        is_number = isinstance(formula.right, Name) and formula.right.name in frame.select_dtypes(
            "number"
        )
        if is_number:
            formula = Formula(formula.response, Apply("factor", ((None, formula.right),)))
        return lm(formula, frame)
    if data is not None or (isinstance(x, LinearFit) and more):
        raise InputError("Data go only with a formula; name the terms of a fit with which=.")
    if isinstance(x, LinearFit):
        return x
    is_named = isinstance(x, Mapping) and not more
    groups = dict(x) if is_named else dict(enumerate((x, *more), 1))
    if len(groups) < 2:
        raise InputError(
            "tukey_hsd() takes a fit of lm, a formula and data, or two or more groups."
        )
    values = [
        numeric_vector(v, f"Group {name!r}", allow_missing=True) for name, v in groups.items()
    ]
    if empty := [name for name, each in zip(groups, values, strict=True) if np.isnan(each).all()]:
        raise InputError(f"There are no values in group {listing(empty)}. Leave it out.")
    codes = np.repeat(np.arange(len(groups)), [len(each) for each in values])
    group = pd.Categorical.from_codes(codes, [str(name) for name in groups])
    return lm("y ~ group", {"y": np.concatenate(values), "group": group})


def _factor_terms(fit: LinearFit) -> dict[str, dict[str, Factor]]:
    """For each term that is made of factors alone, those factors by name."""
    model, found = fit.model, {}
    for label, term in zip(model.spec.term_labels, model.spec.terms.terms, strict=True):
        values = {deparse(node): model.values[node] for node in term}
        factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
        if len(factors) == len(values):
            found[label] = factors
    return found


def _cells(label: str, factors: list[Factor]) -> tuple[Ints, list[str]]:
    """Each row's combination of levels, and the names of all, with the first factor fastest."""
    sizes = [len(factor.levels) for factor in factors]
    if math.prod(sizes) > MAX_GROUPS:
        raise InputError(
            f"{label} has {math.prod(sizes):,} groups; the limit is {MAX_GROUPS}. Choose other "
            "terms with which=."
        )
    codes = np.ravel_multi_index([factor.codes for factor in factors], sizes, order="F")
    combinations = itertools.product(*(factor.levels for factor in reversed(factors)))
    return np.asarray(codes), [":".join(reversed(levels)) for levels in combinations]


def _means(codes: Ints, values: Floats, cells: int = 0) -> Floats:
    counts = np.bincount(codes, minlength=cells)
    return np.bincount(codes, values, cells) / np.where(counts > 0, counts, np.nan)


def _is_confounded(codes: Ints, other_columns: Floats) -> bool:
    """Do the groups explain any of the other terms' orthonormal columns?"""
    counts = np.bincount(codes)
    return any(np.nansum(counts * _means(codes, column) ** 2) > 1e-12 for column in other_columns.T)


def _pairs(
    fit: LinearFit, term: str, means: pd.Series, counts: Ints, ordered: bool, level: float
) -> pd.DataFrame:
    order = np.argsort(means.to_numpy(), kind="stable") if ordered else np.arange(len(means))
    first, second = (order[places] for places in np.triu_indices(len(means), 1))
    estimate = means.to_numpy()[second] - means.to_numpy()[first]
    inverse = 1 / np.where(counts > 0, counts, np.nan)
    unit = fit.sigma * np.sqrt((inverse[first] + inverse[second]) / 2)
    margin = unit * studentized_range.quantile(level, len(means), fit.df_residual)
    statistic = np.abs(estimate) / unit
    columns = {
        "term": term,
        "estimate": estimate,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
        "statistic": statistic,
        "p_value": [
            q if math.isnan(q) else studentized_range.upper_tail(q, len(means), fit.df_residual)
            for q in statistic
        ],
    }
    names = [f"{b}-{a}" for a, b in zip(means.index[first], means.index[second], strict=True)]
    return pd.DataFrame(columns, pd.Index(names, name="contrast"))
