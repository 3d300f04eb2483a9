"""The spline terms of a free-knot model: their options, and their x as the search sees it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrdiag.errors import InputError, check_count, check_number, listing
from pyrdiag.formula import Model, SmoothTerm
from pyrdiag.formula.syntax import Node, deparse
from pyrdiag.formula.values import Value
from pyrdiag.models.free_knots.tables import (
    KnotTable,
    SiteTable,
    knot_table,
    site_table,
)
from pyrdiag.numerics.runner import block_generator
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.smooths.reader import naming, points_of, read_smooths

OPTIONS = ("df", "knots", "max_knots")
MOST_KNOTS = 1_000
DEFAULT_MAX_KNOTS = 300
_TIED_WITHIN = 1e-10


@dataclass(frozen=True, eq=False)
class Term:
    """One s(x), on the rows of positive weight.

    `x` and `sites` are in multiples of `unit`, a power of two, so that changing back is exact.
    `sites` are the distinct x; `site_of` gives each row's. `choices` are the inner knots that the
    user's `df` or `knots` allow, in the user's units; a free term has none.
    """

    smooth: SmoothTerm
    unit: float
    x: Floats
    order: Ints
    sites: Floats
    site_of: Ints
    choices: tuple[Floats, ...]
    max_knots: int
    is_limit_given: bool

    @property
    def label(self) -> str:
        return self.smooth.label

    @property
    def name(self) -> str:
        return deparse(self.smooth.variables[0])

    @property
    def is_free(self) -> bool:
        return not self.choices

    def values(self, variables: Mapping[Node, Value]) -> Floats:
        return points_of(self.smooth, variables)[:, 0]

    def table(self, inner: Floats) -> KnotTable:
        """The table of these inner knots, which are in the user's units."""
        positions, repeats = np.unique(inner / self.unit, return_counts=True)
        sites = np.searchsorted(self.sites, positions)
        low, high = self.x[self.order[[0, -1]]]
        return knot_table(
            np.array([low, *positions, high]), [0, *sites, len(self.sites)], [4, *repeats, 4]
        )

    def along_x(self, values: Floats) -> Floats:
        """In the order of x. Within a site they are shuffled, whatever the order of the rows."""
        order = np.lexsort((values, self.site_of))
        shuffle = block_generator(0, 0).random(len(order))
        return values[order[np.lexsort((shuffle, self.site_of[order]))]]

    def pooled(self, residuals: Floats, weights: Floats) -> SiteTable:
        """The sites, each with the total weight and the mean residual of its rows."""
        totals = np.bincount(self.site_of, weights)
        means = np.bincount(self.site_of, weights * residuals) / totals
        return site_table(self.sites, totals, means)


def read_terms(model: Model, rows: Ints) -> tuple[Term, ...]:
    smooths = read_smooths(model, "free_knot_gam", OPTIONS)
    if not smooths:
        raise InputError(
            f'The formula "{model.formula}" has no spline term. Write s(x) for a predictor whose '
            "knots are to be found, or use glm()."
        )
    return tuple(_read_term(smooth, model, rows) for smooth in smooths)


def _read_term(smooth: SmoothTerm, model: Model, rows: Ints) -> Term:
    text, options = deparse(smooth.node), smooth.options
    variable, given = smooth.variables[0], points_of(smooth, model.values)[rows, 0]
    half_range = given.max() / 2 - given.min() / 2
    unit = math.ldexp(1.0, math.frexp(half_range)[1])
    x = given / unit
    order = np.argsort(x, kind="stable")
    starts = np.diff(x[order], prepend=-np.inf) > _TIED_WITHIN
    if (distinct := int(starts.sum())) < 4:
        raise InputError(
            f"{text} needs at least 4 distinct values, but {deparse(variable)} has {distinct}. "
            "Enter it without s(), or as a factor."
        )
    site_of = np.empty(len(x), np.intp)
    site_of[order] = np.cumsum(starts) - 1
    with naming(smooth):
        if len(options) > 1:
            raise InputError(f"give only one of {listing(options)}.")
        choices = _read_choices(options, given, distinct)
        most = check_count("max_knots", options.get("max_knots", DEFAULT_MAX_KNOTS), 0, MOST_KNOTS)
    sites, is_limited = x[order][starts], "max_knots" in options
    return Term(smooth, unit, x, order, sites, site_of, choices, most, is_limited)


def _read_choices(options: Mapping[str, Any], x: Floats, distinct: int) -> tuple[Floats, ...]:
    low, high = x.min(), x.max()
    if "df" in options:
        sizes = {check_count("df", df, 3, MOST_KNOTS) for df in _several(options["df"])}
        if max(sizes) >= distinct:
            raise InputError(f"df={max(sizes)} must be less than the {distinct} distinct values.")
        return tuple(np.linspace(low, high, df - 1)[1:-1] for df in sorted(sizes))
    if "knots" not in options:
        return ()
    knots = [check_number("knots", k, low, high, strict=True) for k in _several(options["knots"])]
    if len(knots) > MOST_KNOTS or max(map(knots.count, knots)) > 4:
        raise InputError(f"knots allows {MOST_KNOTS:,} values, and each at most four times.")
    return (np.sort(knots),)


def _several(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) and value else (value,)
