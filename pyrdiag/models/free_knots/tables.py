"""The two tables that describe a spline term to the search: its sites and its knots.

A site is a distinct x, with the total weight and the mean response of its rows. A knot's `site` is
the index of the first site on its right. Both tables are sorted, and a table of knots starts and
ends with a boundary, of multiplicity 4. A step is a knot of multiplicity 4 at which only the level
changes, so that it adds one coefficient and not four. In the table of a natural spline, which has
no curvature at its ends, every row `is_natural` and only the steps were searched for.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyrdiag.numerics.types import Floats

SITE = np.dtype([("x", float), ("weight", float), ("y", float)], align=True)
KNOT = np.dtype(
    [
        ("position", float),
        ("site", np.intp),
        ("multiplicity", np.intp),
        ("is_step", bool),
        ("is_natural", bool),
    ],
    align=True,
)
# A searched knot has two parameters, its position and its coefficient. Any other coefficient is
# one parameter, and so costs half as much.
UNSEARCHED_SHARE = 0.5
# A piece is narrow with fewer sites than this number, or than this share of them all.
_FEW_SITES = 12
_NARROW_SHARE = 0.05
SiteTable = NDArray[np.void]
KnotTable = NDArray[np.void]


def site_table(x: Floats, weights: ArrayLike, y: ArrayLike) -> SiteTable:
    table = np.empty(len(x), SITE)
    table["x"], table["weight"], table["y"] = x, weights, y
    return table


def knot_table(positions: Floats, sites: ArrayLike, multiplicities: ArrayLike) -> KnotTable:
    table = np.zeros(len(positions), KNOT)
    table["position"], table["site"], table["multiplicity"] = positions, sites, multiplicities
    return table


def knot_vector(table: KnotTable) -> Floats:
    """The knots of the B-splines, each as often as it repeats. Steps are not among them."""
    return table["position"].repeat(table["multiplicity"] * ~table["is_step"])


def step_positions(table: KnotTable) -> Floats:
    return table["position"][table["is_step"]]


def is_natural(table: KnotTable) -> bool:
    return bool(table["is_natural"][0])


def count_coefficients(table: KnotTable) -> int:
    """Those of the centred term: 3 for a cubic or 1 for a line, and what the knots add."""
    added = count_knots(table) - 3 * len(step_positions(table))
    return added + (1 if is_natural(table) else 3)


def count_searched(table: KnotTable) -> int:
    """The number of positions that a search chose."""
    return count_jumps(table) if is_natural(table) else count_positions(table)


def table_cost(table: KnotTable, surcharge: float) -> float:
    """The cost of a term, where a searched knot costs 1.

    `surcharge` is paid for each jump. It is paid twice more if any searched piece is narrow, since
    among many narrow pieces one will fit a few rows well by chance.
    """
    coefficients, claims = count_coefficients(table), count_jumps(table)
    if is_natural(table):
        unsearched = coefficients - claims
    else:
        sites, unsearched = table["site"], 3
        narrowest = (sites[1:] - sites[:-1]).min()
        claims += 2 * (len(table) > 2 and narrowest < max(_FEW_SITES, _NARROW_SHARE * sites[-1]))
    return float(coefficients - (1 - UNSEARCHED_SHARE) * unsearched + surcharge * claims)


def count_jumps(table: KnotTable) -> int:
    return int(np.count_nonzero(table["multiplicity"][1:-1] == 4))


def count_knots(table: KnotTable) -> int:
    """The number of inner knots, each counted as often as it repeats."""
    return int(table["multiplicity"][1:-1].sum())


def count_positions(table: KnotTable) -> int:
    """The number of distinct inner knots."""
    return len(table) - 2
