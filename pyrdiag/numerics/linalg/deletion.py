"""What deleting one row does to a least-squares fit, without refitting or an n-by-n matrix."""

import math
from dataclasses import dataclass

import numpy as np

from pyrdiag.numerics.blocks import row_blocks
from pyrdiag.numerics.linalg.least_squares import column_lengths
from pyrdiag.numerics.types import EPSILON, Floats

# A difference below this share of its terms has lost digits, and is found again as a sum.
_CANCELLED = 1e-4


@dataclass(frozen=True, eq=False)
class Leverage:
    """`slack` is 1 - hat to full relative precision, and exactly 0 for a row of leverage 1."""

    basis: Floats
    hat: Floats
    slack: Floats

    def off_diagonal(self, row: np.intp) -> Floats:
        """A column of the hat matrix, with zero in its own row."""
        column: Floats = self.basis @ self.basis[row]
        column[row] = 0.0
        return column


def leverage(basis: Floats, *, is_projection: bool = True) -> Leverage:
    """The hat matrix is basis @ basis.T. Without a penalty it is a projection."""
    hat = np.einsum("ij,ij->i", basis, basis)
    if not is_projection:
        hat[hat > 1 - 1e-10] = 1.0
        return Leverage(basis, hat, 1 - hat)
    found = Leverage(basis, hat, 1 - hat)
    for row in np.flatnonzero(found.slack < _CANCELLED):
        # H is idempotent, so the rest of a column has the squared length h (1 - h).
        others = found.off_diagonal(row)
        slack = others @ others / hat[row]
        found.slack[row] = slack if slack > 10 * EPSILON else 0.0
        hat[row] = 1 - found.slack[row]
    return found


def sharpen(lever: Leverage, residuals: Floats) -> Floats:
    """Least-squares residuals, with the tiny ones of high-leverage rows taken from He = 0."""
    sharp = np.where(lever.slack > 0, residuals, 0.0)
    for row in np.flatnonzero((lever.slack > 0) & (lever.slack < _CANCELLED)):
        sharp[row] = -(lever.off_diagonal(row) @ residuals) / lever.hat[row]
    return sharp


def deleted_residuals(lever: Leverage, residuals: Floats) -> Floats:
    """e / (1 - h): each row's error when the others predict it. Zero at leverage 1, as in R."""
    return np.divide(residuals, lever.slack, out=np.zeros(len(residuals)), where=lever.slack > 0)


def deleted_rss(lever: Leverage, residuals: Floats) -> Floats:
    """The residual sum of squares without each row. `residuals` must be orthogonal to the basis."""
    rss, errors = residuals @ residuals, deleted_residuals(lever, residuals)
    n, rank = lever.basis.shape
    if n - rank < 2:
        return np.full(n, np.nan)
    left: Floats = rss - residuals * errors
    for row in np.flatnonzero(left < _CANCELLED * rss):
        others = residuals + errors[row] * lever.off_diagonal(row)
        others[row] = 0.0
        left[row] = others @ others
    return left


def dfbetas(coef_root: Floats, basis: Floats, steps: Floats) -> Floats:
    """DFBETAS, written over `basis`. `steps` are e / ((1 - h) sigma without the row)."""
    directions, width = coef_root / column_lengths(coef_root.T)[:, None], len(coef_root)
    changes = basis if width == basis.shape[1] else np.empty((len(basis), width), order="F")
    with np.errstate(invalid="ignore"):
        for rows in row_blocks(*basis.shape):
            np.multiply((directions @ basis[rows].T).T, steps[rows, None], out=changes[rows])
    return changes


def likelihood_distance(
    n: int, rss: float, rss_left: Floats, rise: Floats, excess: float | Floats
) -> Floats:
    """Takeuchi's distance: twice the fall in the log-likelihood of all rows if one is deleted.

    `rss` and `rss_left` are those of least squares, with and without the row. The estimate in
    question has the residual sum of squares `rss + excess`, which deletion raises by `rise`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = rss_left / rss * n / (n - 1)
        # Near 1 the log and the reciprocal cancel, so both are taken from the same small number.
        gap = (1 - ratio) / ratio
        distance = n * (gap - np.log1p(gap) + (gap * excess + rise / ratio) / rss)
    return np.where(rss_left == 0, np.inf, distance)


def likelihood_cutoff(n: int, rank: float) -> float:
    """Takeuchi's first-order cut-off, derived for least squares."""
    df = n - rank
    return 4 * n * (4 * n + rank * df) / (df**2 * (df + 4)) if df > 0 else math.nan
