"""A covariance of the coefficients: as the user gets it, and in the form that tests work from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from pyrdiag.core.contract import FittedModel
from pyrdiag.core.sandwich.scores import Scores
from pyrdiag.errors import listing, warn
from pyrdiag.numerics.linalg.least_squares import column_lengths
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, Table

# A variance below this share of the largest in the meat is zero but for rounding.
NEGLIGIBLE_VARIANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Factored:
    """The covariance `root` `middle` `root`'. Aliased coefficients have NaN in `root`.

    Collinearity and units are all in `root`, so a test can tell whether `middle` is singular.
    `source` is the matrix that the user chose; None for the model's own. Where the sums in
    `middle` may cancel, `size` is how large it would be if they did not.
    """

    root: Floats
    middle: Floats
    source: pd.DataFrame | None = None
    size: float = 0.0

    @property
    def matrix(self) -> Floats:
        product = self.root @ self.middle @ self.root.T
        return (product + product.T) / 2

    @property
    def relative_variances(self) -> Floats:
        """The variances, over the squared lengths of the rows of `root`."""
        lengths = column_lengths(self.root.T)
        unit = self.root / np.where(lengths == 0, 1.0, lengths)[:, None]
        return np.einsum("ij,ij->i", unit @ self.middle, unit)

    @property
    def negligible(self) -> float:
        """The size of rounding errors in `middle`."""
        return NEGLIGIBLE_VARIANCE * max(float(np.abs(self.middle).max()), self.size)

    @property
    def se(self) -> Floats:
        """NaN where aliased, or where the variance is negative."""
        variances = self.relative_variances
        variances = np.where(variances < -self.negligible, np.nan, np.maximum(variances, 0))
        return column_lengths(self.root.T) * np.sqrt(variances)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a table that rests on this covariance says about it."""
        if isinstance(self.source, Covariance):
            return (f"Covariance: {self.source.method}.", *self.source.notes)
        return () if self.source is None else ("Covariance: as given.",)


class Covariance(Table):
    """The covariance matrix of a fit's coefficients, from `vcov_hc`, `vcov_cl` or `newey_west`.

    It is a DataFrame by R's names, with NaN where a coefficient is aliased, like `fit.vcov()`.

    Attributes
    ----------
    matrix : array
        The numbers alone.
    se : Series
        The standard errors.
    method : str
        The estimator and its settings, in words.
    n_clusters : tuple of int
        For `vcov_cl`, the number of clusters in each dimension.
    lag : int or None
        For `newey_west`, the last lag with a positive weight.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> covariance = rd.vcov_hc(rd.lm("dist ~ speed", rd.datasets.load("cars")))
    >>> covariance.method, covariance.se.round(3).to_dict()
    ('HC3', {'(Intercept)': 5.932, 'speed': 0.428})
    """

    _metadata: ClassVar[list[str]] = [*Table._metadata, "method", "n_clusters", "lag", "_factored"]
    method: str = ""
    n_clusters: tuple[int, ...] = ()
    lag: int | None = None
    _factored: Factored | None = None

    @property
    def matrix(self) -> Floats:
        return np.asarray(self.to_numpy())

    @property
    def se(self) -> pd.Series:
        return pd.Series(self.factored().se, self.index)

    def factored(self) -> Factored:
        """The factors that made it, unless its numbers were edited since."""
        own = self._factored
        if own is not None and np.array_equal(own.matrix, self.to_numpy(), equal_nan=True):
            return replace(own, source=self)
        return factored_matrix(self.matrix, pd.DataFrame(self))


def factored_matrix(matrix: Floats, source: pd.DataFrame | None = None) -> Factored:
    """Any covariance, as standard deviations and correlations."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    kept = np.flatnonzero(~np.isnan(sizes))
    divisors = np.where(sizes[kept] > 0, sizes[kept], 1.0)
    root = np.full((len(sizes), len(kept)), np.nan)
    root[kept] = np.diag(divisors)
    return Factored(root, matrix[np.ix_(kept, kept)] / divisors / divisors[:, None], source)


def covariance_table(
    fit: FittedModel,
    scores: Scores,
    factored: Factored,
    call: Call,
    method: str,
    caveats: Sequence[str] = (),
) -> Covariance:
    """The result, after a warning of each of the `caveats` and of those of any sandwich."""
    caveats = [*caveats, *_caveats(fit, scores, factored)]
    for caveat in caveats:
        warn(caveat)
    table = Covariance(pd.DataFrame(factored.matrix, fit.coef.index, fit.coef.index))
    table.call, table.method, table._factored = call, method, factored
    table.title = f"Covariance of the coefficients: {method}"
    table.notes = (*caveats, *_assumptions(fit, scores))
    return table


def _caveats(fit: FittedModel, scores: Scores, factored: Factored) -> list[str]:
    if fit.linearisation.is_exact:
        return ["The fit is exact up to rounding, so this covariance is noise."]
    caveats = []
    if getattr(fit, "is_separated", False):
        caveats.append(
            "The fit shows separation. A sandwich gives its infinite estimates small standard "
            "errors, which mean nothing."
        )
    if fit.linearisation.has_random_effects:
        caveats.append(
            "A sandwich leaves out the variance of the random effects, so the standard errors of "
            "effects that differ between their groups are too small. Use the fit's own."
        )
    if len(exact := scores.exactly_fitted):
        caveats.append(
            f"Row(s) {listing(exact, 5)} have leverage 1, so their residuals say nothing of their "
            "variance. The standard errors of the coefficients that rest on them are too small."
        )
    variances, names = factored.relative_variances, fit.coef.index
    if (negative := variances < -factored.negligible).any():
        caveats.append(
            f"The variance of {listing(names[negative], 5)} is negative, as can happen with "
            "several dimensions of clusters. fix=True mends that."
        )
    # A penalty can rightly hold a coefficient, and so its variance, at zero.
    zero = np.abs(variances) <= factored.negligible
    if zero.any() and not fit.linearisation.is_penalised:
        caveats.append(
            f"The variance of {listing(names[zero], 5)} is zero but for rounding, as when a "
            "coefficient rests on one row or one cluster. Its tests and intervals mean nothing."
        )
    return caveats


def _assumptions(fit: FittedModel, scores: Scores) -> list[str]:
    known = fit.taken_as_known if scores.has_hat_matrix else ""
    notes = [f"It takes {known} as known."] if known else []
    if fit.linearisation.is_penalised:
        notes.append("It is the variance of the penalised estimates, and leaves out their bias.")
    return notes
