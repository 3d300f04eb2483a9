"""Which rows drive a fit: R's `influence.measures`, and the likelihood distance."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.contract import counted_rows
from pyrdiag.core.deletion import deletion_measures
from pyrdiag.core.fit import Fit, as_fit
from pyrdiag.errors import check_r_version, listing, warn
from pyrdiag.models.spline.result import SplineFit
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Call, Table

_VERSION_NOTES = {
    "4.2": "These measures rest on deviance residuals, as in R up to 4.5. For those of R 4.6, "
    'which rest on Pearson residuals, use r_version="4.6".',
    "4.6": "These measures rest on Pearson residuals, as in R from 4.6 on.",
}
_CORRELATED = (
    "The rows are correlated, so each one's leverage and residual are of what it adds to the "
    "others. The leverages need not sum to the number of coefficients."
)


class InfluenceTable(Table):
    """One row for each row that was fitted, under the user's labels.

    The columns are `hat`, `rstandard`, `rstudent`, `cooks_distance`, `dffits`, `covratio` and
    `likelihood_distance`. A ridge fit has Takeuchi's `s`, `c` and `d` in place of four of them.

    Attributes
    ----------
    dfbetas : DataFrame
        A column for each estimated coefficient, but for those of smooths.
    is_inf : DataFrame
        R's flags, measure by measure.
    influential : Series
        The rows with any flag.
    cutoffs : mapping
        The limit of each measure that flags rows.
    likelihood_cutoff : float
        Takeuchi's limit for the likelihood distance; NaN for a model with a family.
    rows : array
        Each row's place in the data, for when labels repeat.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> table = rd.influence(rd.lm("dist ~ speed", rd.datasets.load("cars")))
    >>> table.summary().index.tolist()
    [0, 1, 22, 48, 49]
    """

    _metadata: ClassVar[list[str]] = [
        *Table._metadata,
        *("dfbetas", "cutoffs", "likelihood_cutoff", "rows"),
    ]
    dfbetas: pd.DataFrame
    cutoffs: Mapping[str, float]
    likelihood_cutoff: float
    rows: Ints

    @property
    def is_inf(self) -> pd.DataFrame:
        """R's `is.inf`: is a measure beyond its cut-off? An undefined measure is not."""
        flags = {}
        for name, cutoff in self.cutoffs.items():
            if name == "dfbetas":
                for term, column in self.dfbetas.items():
                    flags[f"dfbetas {term}"] = np.abs(column.to_numpy()) > cutoff
            else:
                values = self[name].to_numpy()
                sizes = np.abs(values - (name == "covratio"))
                flags[name] = (values if name == "likelihood_distance" else sizes) > cutoff
        return pd.DataFrame(flags, self.index)

    @property
    def influential(self) -> pd.Series:
        """The rows with any flag, which the printout marks with an asterisk."""
        return pd.Series(self.is_inf.to_numpy().any(axis=1), self.index, name="influential")

    def summary(self) -> Table:
        """The flagged rows alone, as R's `summary` of `influence.measures`."""
        flags = self.is_inf
        flagged = flags.to_numpy().any(axis=1)
        reasons = [", ".join(flags.columns[row]) for row in flags.to_numpy()[flagged]]
        table = Table(self.loc[flagged].assign(beyond=reasons))
        table.title, table.notes = self.title, self.notes
        return table

    def _marked(self) -> Table:
        assert self.call is not None
        frame = self.assign(inf=np.where(self.influential, "*", ""))
        cutoff = f"Cut-off for the likelihood distance: {self.likelihood_cutoff:.4g}"
        shown = [cutoff] if math.isfinite(self.likelihood_cutoff) else []
        return Table.of(frame, self.call, self.title, [*shown, *self.notes])

    def __repr__(self) -> str:
        return repr(self._marked())

    def _repr_html_(self) -> str:
        return self._marked()._repr_html_()


def influence(fit: Fit | SplineFit, *, r_version: str = "4.2") -> InfluenceTable:
    """Measure what deleting each row would do to a fit.

    Parameters
    ----------
    fit : Fit or SplineFit
        Any fitted model.
    r_version : {"4.2", "4.6"}
        R 4.6 changed the measures of a glm from deviance residuals to Pearson residuals. The
        option has no effect on a fit by least squares.

    Returns
    -------
    InfluenceTable

    Notes
    -----
    R's `influence.measures`. A gam has mgcv's leverages and Cook's distances, and a nonlinear fit
    those of its tangent plane. Smoothing parameters, knots and phi stay fixed when a row is
    deleted. So do the correlation and the variances of a gls fit, whose other rows keep their
    times.

    References
    ----------
    Takeuchi, Assessment of Influence Based on Likelihood Distance in Ridge Regression.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> table = rd.influence(rd.lm("mpg ~ wt + hp", rd.datasets.load("mtcars")))
    >>> table["cooks_distance"].nlargest(2).round(3).to_dict()
    {'Chrysler Imperial': 0.424, 'Maserati Bora': 0.272}
    """
    fitted, version = as_fit(fit, "influence"), check_r_version(r_version)
    model, used = fitted.model, counted_rows(fitted.response.weights)
    # With a constant variance and the identity link all kinds of residual are the same.
    version_matters = not fitted.family.is_linear
    found = deletion_measures(fitted, on_pearson=version_matters and version == "4.6")
    index, hat, caveats = model.index[used], found.columns["hat"], list(found.caveats)
    if (hat == 1).any() and not (hat == 1).all():
        caveats.append(
            f"Row(s) {listing(index[hat == 1], 5)} have leverage 1: each alone determines a "
            "coefficient, as the only row of a factor level does. The fit passes through them "
            "whatever their response, so their residual measures are NaN and, as in R, their "
            "DFBETAS are 0."
        )
    for caveat in caveats:
        warn(caveat)
    left_out = {"with missing values": model.n_dropped, "of weight zero": model.n - len(index)}
    table = InfluenceTable(pd.DataFrame(found.columns, index, copy=False))
    table.call = Call("influence", {"fit": fit, "r_version": version})
    table.title = f"Influence measures of {fitted.call.function}({fitted.formula})"
    table.notes = (
        *(f"{count} row(s) {why} are left out." for why, count in left_out.items() if count),
        *caveats,
        *([_VERSION_NOTES[version]] if version_matters else []),
        *([_CORRELATED] if fitted.has_correlated_rows else []),
        *([f"The measures take {given} as known."] if (given := fitted.taken_as_known) else []),
    )
    table.dfbetas, table.rows = found.dfbetas, model.rows[used]
    table.dfbetas.index = index
    table.likelihood_cutoff = found.likelihood_cutoff
    table.cutoffs = found.cutoffs or r_cutoffs(hat, fitted.n - fitted.df_residual)
    return table


def r_cutoffs(hat: Floats, edf: float) -> dict[str, float]:
    """The limits at which `influence.measures` marks a row. It counts rows of positive leverage."""
    n = int(np.count_nonzero(hat > 0))
    df = n - edf if n > edf else math.nan
    return {
        "dfbetas": 1.0,
        "dffits": 3 * math.sqrt(edf / df),
        "covratio": 3 * edf / df,
        "cooks_distance": float(special.fdtri(edf, df, 0.5)),
        "hat": 3 * edf / n,
    }
