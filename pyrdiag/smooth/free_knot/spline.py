"""A fitted spline term: its values anywhere, and the size of its jumps and kinks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyrdiag.numerics import bspline
from pyrdiag.numerics.types import Floats
from pyrdiag.smooth.free_knot.terms import Term, knot_vector

KINDS = {1: "smooth", 2: "bend", 3: "kink", 4: "jump"}


@dataclass(frozen=True, eq=False)
class Spline:
    """`table` has the knots in the term's own unit, and `means` each B-spline's mean in the data.

    `coef` multiply the B-splines, and root @ root.T is their covariance.
    """

    term: Term
    table: Floats
    coef: Floats
    root: Floats
    means: Floats

    @property
    def knots(self) -> Floats:
        """All knots in the user's units, with repeats and the boundaries."""
        return knot_vector(self.table) * self.term.unit

    def basis(self, x: Floats) -> Any:
        """The sparse B-splines at the user's x, continued as lines beyond the boundary."""
        vector, scaled = knot_vector(self.table), x / self.term.unit
        inside = np.clip(scaled, vector[0], vector[-1])
        first, values = bspline.local_basis(vector, inside)
        beyond = np.flatnonzero(inside != scaled)
        slopes = bspline.local_basis(vector, inside[beyond], deriv=1)[1]
        values[beyond] += (scaled - inside)[beyond, None] * slopes
        parts = values.ravel(), (first[:, None] + np.arange(4)).ravel(), 4 * np.arange(len(x) + 1)
        return sparse.csr_array(parts, shape=(len(x), len(self.coef)))

    def effect(self, x: Floats) -> Floats:
        """The term, centred on its mean in the data."""
        return self.basis(x) @ self.coef - self.means @ self.coef

    def spread(self, x: Floats) -> Floats:
        """Rows whose lengths are the standard errors of `effect`."""
        return self.basis(x) @ self.root - self.means @ self.root

    def knot_table(self) -> pd.DataFrame:
        inner, term = self.table[1:-1], self.term
        sites, repeats = inner[:, 1].astype(np.intp), inner[:, 2].astype(np.intp)
        sizes = np.full((len(inner), 2), np.nan)
        for place in np.flatnonzero(repeats >= 3):
            contrast = self._break(inner[place, 0], 4 - repeats[place])
            sizes[place] = contrast @ self.coef, np.linalg.norm(contrast @ self.root)
            sizes[place] /= term.unit ** (4 - repeats[place])
        return pd.DataFrame(
            {
                "term": pd.Series([term.label] * len(inner), dtype=str),
                "position": inner[:, 0] * term.unit,
                "multiplicity": repeats,
                "kind": pd.Series([KINDS[count] for count in repeats], dtype=str),
                "size": sizes[:, 0],
                "std_error": sizes[:, 1],
                "x_below": term.sites[sites - 1] * term.unit,
                "x_above": term.sites[np.minimum(sites, len(term.sites) - 1)] * term.unit,
            }
        )

    def _break(self, position: float, deriv: int) -> Floats:
        """The contrast for a derivative just right of a knot, less that just left of it."""
        vector, contrast, values = knot_vector(self.table), np.zeros(len(self.coef)), np.empty(4)
        for sign, interval in (
            (-1, np.searchsorted(vector, position, "left") - 1),
            (1, np.searchsorted(vector, position, "right") - 1),
        ):
            bspline.fill_basis(vector, interval, position, 3, deriv, values)
            contrast[interval - 3 : interval + 1] += sign * values
        return contrast
