"""A fitted spline term: its values anywhere, and the size of its jumps and kinks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyrdiag.models.free_knots.tables import (
    KnotTable,
    count_coefficients,
    is_natural,
    knot_vector,
    step_positions,
)
from pyrdiag.models.free_knots.terms import Term
from pyrdiag.numerics.splines import bspline
from pyrdiag.numerics.types import Floats

KINDS = {1: "smooth", 2: "bend", 3: "kink", 4: "jump"}
_POINTS_PER_PIECE = 12


@dataclass(frozen=True, eq=False)
class Spline:
    """`table` has the knots in the term's own unit, and `means` each column's mean in the data.

    The columns are the B-splines and then the steps. `coef` multiply them, and root @ root.T is
    their covariance over the dispersion.
    """

    term: Term
    table: KnotTable
    coef: Floats
    root: Floats
    means: Floats

    @property
    def knots(self) -> Floats:
        """All knots in the user's units, with repeats and the boundaries."""
        return self.table["position"].repeat(self.table["multiplicity"]) * self.term.unit

    @property
    def df(self) -> int:
        return count_coefficients(self.table)

    @property
    def is_natural(self) -> bool:
        return is_natural(self.table)

    @property
    def placement(self) -> str:
        """How the knots came to be where they are."""
        return "evenly" if self.is_natural else "by search" if self.term.is_free else "as given"

    def grid(self) -> Floats:
        """Points in each piece, in the user's units, so that no peak is passed over."""
        ends = self.table["position"] * self.term.unit
        return np.unique(np.linspace(ends[:-1], ends[1:], _POINTS_PER_PIECE))

    def _centred(self, x: Floats, coef: Floats) -> Floats:
        vector, x = knot_vector(self.table), x / self.term.unit
        of_splines, of_steps = np.split(coef, [len(vector) - 4])
        smooth = bspline.times(bspline.continued(vector, x), of_splines)
        return smooth + (x[:, None] >= step_positions(self.table)) @ of_steps - self.means @ coef

    def effect(self, x: Floats) -> Floats:
        """The term at the user's x, centred on its mean in the data, and straight beyond them."""
        return self._centred(x, self.coef)

    def design(self, x: Floats) -> Floats:
        """The whitened rows of `effect`."""
        return self._centred(x, self.root)

    def knot_table(self, dispersion: float, limits: Floats) -> pd.DataFrame:
        """`limits` are those of the places of the jumps."""
        inner, term = self.table[1:-1], self.term
        sites, repeats = inner["site"], inner["multiplicity"]
        sizes = np.full((len(inner), 2), np.nan)
        for place in np.flatnonzero(repeats >= 3):
            contrast = self._discontinuity(inner["position"][place], 4 - repeats[place])
            sizes[place] = contrast @ self.coef, np.linalg.norm(contrast @ self.root)
            sizes[place] /= term.unit ** (4 - repeats[place])
        return pd.DataFrame(
            {
                "term": pd.Series([term.label] * len(inner), dtype=str),
                "position": inner["position"] * term.unit,
                "multiplicity": repeats,
                "kind": pd.Series([KINDS[count] for count in repeats], dtype=str),
                "size": sizes[:, 0],
                "std_error": np.sqrt(dispersion) * sizes[:, 1],
                "x_below": term.sites[sites - 1] * term.unit,
                "x_above": term.sites[np.minimum(sites, len(term.sites) - 1)] * term.unit,
                "position_low": limits[:, 0],
                "position_high": limits[:, 1],
                "is_step": inner["is_step"],
            }
        )

    def _discontinuity(self, position: float, deriv: int) -> Floats:
        """The contrast for a derivative just right of a knot, less that just left of it."""
        vector, contrast, values = knot_vector(self.table), np.zeros(len(self.coef)), np.empty(4)
        if position in (steps := step_positions(self.table)):
            contrast[len(vector) - 4 :] = steps == position
            return contrast
        for sign, interval in (
            (-1, np.searchsorted(vector, position, "left") - 1),
            (1, np.searchsorted(vector, position, "right") - 1),
        ):
            bspline.fill_basis(vector, interval, position, 3, deriv, values)
            contrast[interval - 3 : interval + 1] += sign * values
        return contrast
