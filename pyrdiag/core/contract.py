"""What a model must supply. `Fit` builds everything else from it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.updating import Origin
from pyrdiag.data.frames import check_weights, column_or_vector, numeric_vector
from pyrdiag.data.types import Weights
from pyrdiag.errors import check_level, listing, warn
from pyrdiag.families.family import Family
from pyrdiag.families.response import Response
from pyrdiag.formula import NewRows
from pyrdiag.formula.frame import ModelFrame
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Result, Table

_CELLS_IN_BLOCK = 1 << 16


@dataclass(frozen=True, eq=False)
class Effect:
    """The linear predictor without its offset, or one term of it, as a function of rows.

    `design` gives the rows D of the design matrix, or of the Jacobian, already whitened: it is
    D F, where F F' is the bread, (D'WD + penalty)^-1. The squared length of such a row is the
    variance of the effect there over the dispersion. Times the working weight it is the leverage.
    """

    value: Callable[[NewRows], Floats]
    design: Callable[[NewRows], Floats]


class RowCorrelation(Protocol):
    """The correlation C of the fitted rows' errors, through a root L with L C L' = I.

    The methods take and give a vector, or a matrix with a row for each fitted row. None forms C.
    """

    @property
    def order(self) -> Ints:
        """The places of the rows, group by group and in the order of time."""

    def whiten(self, values: Floats) -> Floats:
        """L times the values: correlated errors become independent."""

    def colour(self, values: Floats) -> Floats:
        """The inverse of `whiten`."""

    def given_the_others(self, values: Floats) -> Floats:
        """Each row less its prediction from all the others, scaled to keep its variance."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearisation:
    """A model near its estimates, as weighted and perhaps penalised least squares.

    Attributes
    ----------
    predictor : Effect
        The whole linear predictor.
    coef_root : array, (coefficients, r)
        The F of `Effect`, in the rows of `coef`. They are NaN where aliased.
    weights : array
        The working weights of the fitted rows.
    smooths : mapping
        The terms that are not parametric, by label.
    centres_terms : bool
        Predictions by term measure each parametric column from its mean, as R's `lm` does.
    spread : array or None
        A matrix S, if the covariance is not the dispersion times F F' but times F S S' F'.
    is_row_by_row : bool
        A row's prediction does not depend on which other rows come with it.
    check_new_rows : callable
        Warns of rows whose predictions the data do not determine.
    correlation : RowCorrelation or None
        That of the weighted rows, unless they are independent. The bread is then
        (D' W^1/2 C^-1 W^1/2 D)^-1, and no weight is zero.
    """

    predictor: Effect
    coef_root: Floats
    weights: Floats
    dispersion: float
    is_exact: bool
    is_penalised: bool = False
    has_random_effects: bool = False
    smooths: Mapping[str, Effect] = field(default_factory=dict)
    centres_terms: bool = False
    spread: Floats | None = None
    is_row_by_row: bool = True
    check_new_rows: Callable[[NewRows], None] | None = None
    correlation: RowCorrelation | None = None

    def decorrelated(self, weighted: Floats) -> Floats:
        """From weighted rows, all of them and in their order, to independent ones."""
        return weighted if self.correlation is None else self.correlation.whiten(weighted)

    def design_blocks(self, effect: Effect, rows: NewRows) -> Iterator[tuple[slice, Floats]]:
        """The design, a block of rows at a time, so that it need not fit in memory."""
        n, width = len(rows.rows), self.coef_root.shape[1]
        height = max(_CELLS_IN_BLOCK // max(width, 1), width) if self.is_row_by_row else n
        for start in range(0, n, max(height, 1)):
            block = slice(start, start + height)
            yield block, effect.design(rows.part(block))

    def with_spread(self, root: Floats) -> Floats:
        """From whitened rows to a root of their covariance over the dispersion."""
        return root if self.spread is None else root @ self.spread

    def standard_errors(self, effect: Effect, rows: NewRows) -> Floats:
        lengths = np.empty(len(rows.rows))
        for block, design in self.design_blocks(effect, rows):
            lengths[block] = np.linalg.norm(self.with_spread(design), axis=1)
        return math.sqrt(self.dispersion) * lengths

    def covariance(self, names: pd.Index) -> pd.DataFrame:
        root = math.sqrt(self.dispersion) * self.with_spread(self.coef_root)
        return pd.DataFrame(root @ root.T, names, names)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedModel(Result):
    """The estimates of a model, and the pieces that the shared methods work from.

    `response.weights` are those under which the variance is the dispersion times V(mu) over the
    weight. `residual_type` says which residuals `residuals` holds, and `taken_as_known` what
    the linearisation leaves out.
    """

    model: ModelFrame
    family: Family
    response: Response
    coef: pd.Series
    se: pd.Series
    fitted: pd.Series
    residuals: pd.Series
    df_residual: float
    n_dropped: int
    origin: Origin | None = None
    # `n_dropped` counts rows that R left out before the model came here.
    _lost_rows_in_r: bool = False
    anova: Table | None = None

    residual_type: ClassVar[str] = "response"
    taken_as_known: ClassVar[str] = ""

    @property
    @abstractmethod
    def linearisation(self) -> Linearisation: ...

    @property
    def formula(self) -> str:
        return self.model.text

    @property
    def data(self) -> pd.DataFrame:
        return self.model.data

    @property
    def n(self) -> int:
        """The rows that count, as R's `nobs`: those of weight zero do not."""
        return self.response.n

    @property
    def linear_predictors(self) -> pd.Series:
        """The fitted values on the scale of the link."""
        return self.fitted

    @property
    def has_known_scale(self) -> bool:
        return self.family.has_known_scale

    @property
    def has_correlated_rows(self) -> bool:
        """Does the model say that the errors of different rows are correlated?"""
        return False

    @property
    def has_restricted_likelihood(self) -> bool:
        """Is `log_lik` REML's, which compares only between fits with the same design matrix?"""
        return False

    def wald_quantile(self, level: float) -> float:
        """How many standard errors a two-sided interval reaches."""
        return float(-special.stdtrit(wald_df(self), (1 - check_level("level", level)) / 2))

    def weights_of_new_rows(
        self, rows: NewRows, mean: Floats, weights: Weights, *, are_fitted_rows: bool
    ) -> Floats:
        """The weight of a new response in each of `rows.frame`; `weights` are the user's."""
        if weights is None and are_fitted_rows:
            return self.response.trials
        if weights is None:
            has_trials = self.family.is_proportion and (self.response.trials > 1).any()
            if self.model.weights is not None or has_trials:
                warn("The fit is weighted, but the new rows have no weights; each is taken as 1.")
            return np.ones(len(mean))
        if are_fitted_rows and isinstance(weights, str):
            weights = self.model.per_row(weights, "weights")
        elif np.ndim(weights) == 0 and not isinstance(weights, str):
            weights = np.full(len(mean), weights)
        given = column_or_vector(weights, rows.frame, "weights")
        values = numeric_vector(given, "weights", allow_missing=True)
        check_weights(values[~np.isnan(values)], given.index[~np.isnan(values)])
        return values


def wald_df(fit: FittedModel) -> float:
    """The degrees of freedom of the coefficients' t statistics; infinite for z statistics."""
    return math.inf if fit.has_known_scale else fit.df_residual


def positive_means(mean: Floats, labels: pd.Index) -> Floats:
    """Predictions for a variance that is a power of the mean: NaN where they are not positive."""
    if (outside := mean <= 0).any():
        warn(
            f"The predicted mean is not positive in row(s) {listing(labels[outside], 5)}, where "
            "the weights give no variance and so no prediction interval."
        )
    return np.where(outside, np.nan, mean)


def counted_rows(weights: Floats | None) -> slice | Ints:
    """The places of the rows that count: those of weight zero do not."""
    return slice(None) if weights is None or weights.all() else np.flatnonzero(weights)


def weighted_design(fit: FittedModel) -> Floats:
    """The whitened rows that count, times their root weights. The hat matrix is its square.

    Correlated rows are made independent, as are the "normalized" residuals that go with them.
    """
    return fit.linearisation.decorrelated(_weighted_rows(fit))


def deletion_design(fit: FittedModel) -> Floats:
    """What each row adds to the others. Its squared length is the row's leverage."""
    rows, correlation = _weighted_rows(fit), fit.linearisation.correlation
    return rows if correlation is None else correlation.given_the_others(rows)


def _weighted_rows(fit: FittedModel) -> Floats:
    linear, used = fit.linearisation, counted_rows(fit.response.weights)
    rows, root = fit.model.fitted_rows.part(used), np.sqrt(linear.weights[used])
    basis = np.empty((len(root), linear.coef_root.shape[1]), order="F")
    for block, design in linear.design_blocks(linear.predictor, rows):
        np.multiply(design, root[block, None], out=basis[block])
    return basis
