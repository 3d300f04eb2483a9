"""The parts of a free-knot fit's printout that tell of its knots."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyrdiag.models.free_knots.spline import Spline
from pyrdiag.results.printing import format_cells, format_table

_MOST_KNOTS_PRINTED = 30
_LIMITS = {"position_low": "2.5 %", "position_high": "97.5 %"}


def term_lines(splines: Sequence[Spline], knots: pd.DataFrame) -> list[str]:
    rows = []
    for spline in splines:
        own = knots[knots["term"] == spline.term.label]
        counts = {f"{kind}s": (own["kind"] == kind).sum() for kind in ("jump", "kink")}
        rows.append({"df": spline.df, "knots": len(own), "placed": spline.placement, **counts})
    labels = [spline.term.label for spline in splines]
    return ["Spline terms:", format_table(labels, format_cells(pd.DataFrame(rows)))]


def knot_lines(splines: Sequence[Spline], knots: pd.DataFrame) -> list[str]:
    """Evenly spaced knots say nothing about the data, so they are left out."""
    evenly_spaced = [spline.term.label for spline in splines if spline.is_natural]
    table = knots[knots["is_step"] | ~knots["term"].isin(evenly_spaced)]
    title = "Knots (the size of a jump is its rise, and of a kink its change of slope):"
    if len(table) > _MOST_KNOTS_PRINTED:
        table = table[table["multiplicity"] >= 3].iloc[:_MOST_KNOTS_PRINTED]
        title = f"{len(table)} jumps and kinks; knot_table has all {len(knots)} knots:"
    if not len(table):
        return []
    places = ["position", *(_LIMITS if table["position_low"].notna().any() else ())]
    cells = format_cells(table[places].rename(columns=_LIMITS), _digits(table), missing="")
    cells |= format_cells(table[["multiplicity", "kind", "size", "std_error"]], missing="")
    return ["", title, format_table(table["term"], cells)]


def _digits(table: pd.DataFrame) -> int:
    """Enough to place each knot between its neighbouring observations, as for years or dates."""
    gaps = (table["x_above"] - table["x_below"]).to_numpy()
    needed = np.log10(1 + table["position"].abs().max() / (gaps.mean() or np.inf))
    return int(np.clip(needed + 2, 4, 12))
