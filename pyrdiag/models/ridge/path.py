"""Ridge fits over a grid of k, and what shrinking does to each influential row."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.contract import counted_rows
from pyrdiag.core.deletion import ONE_DF_LEFT
from pyrdiag.data.frames import numeric_vector
from pyrdiag.data.types import Contrasts, Data, Rows, Vector, Weights
from pyrdiag.errors import InputError, listing, warn
from pyrdiag.formula import Model, build_model
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.ridge.fit import (
    RidgeFit,
    deletion_of,
    estimated_columns,
    estimates_of_k,
    no_variance,
    scaling_line,
    spectrum_of,
)
from pyrdiag.models.ridge.spectrum import Distances, Spectrum
from pyrdiag.numerics.blocks import row_blocks
from pyrdiag.numerics.linalg.deletion import likelihood_cutoff
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.results import Call, Result, to_plain
from pyrdiag.results.printing import format_dropped, format_frame, format_number

MOST_CELLS = 250_000_000
_ROWS_PRINTED = 10


def ridge_path(
    formula: FormulaLike,
    data: Data,
    *,
    k: Vector | None = None,
    scale: str = "rms",
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
) -> "RidgePath":
    """Coefficients, GCV, leverages and both distances at every value of `k`.

    Parameters
    ----------
    formula : str
        The model, as for `ridge`.
    data : table
        Holds the formula's columns. Incomplete rows are left out.
    k : array, optional
        The penalties. By default there are 50, from 0 to what is k = 1 in correlation form.
    scale : {"rms", "correlation", "none"}, default "rms"
        How the columns are scaled for the penalty: to a root mean square of 1 as in MASS, to a
        length of 1, or not at all. With an intercept they are centred first.
    weights : str or array, optional
        Prior weights, or the name of their column. Rows of weight zero do not count.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.

    Returns
    -------
    RidgePath

    Notes
    -----
    In R, `MASS::lm.ridge` with several values of `lambda`. R has no equivalent of Cook's distance
    and the likelihood distance along the path.

    References
    ----------
    Takeuchi, Assessment of Influence Based on Likelihood Distance in Ridge Regression.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> path = rd.ridge_path("Employed ~ .", rd.datasets.load("longley"), k=[0, 0.005, 0.1])
    >>> path.k_gcv, path.edf.round(2).tolist()
    (0.005, [7.0, 6.42, 5.02])
    """
    model = build_model(formula, data, weights=weights, subset=subset, contrasts=contrasts)
    spectrum, notes = spectrum_of(model, scale)
    grid = _default_grid(spectrum) if k is None else _checked_grid(k)
    if len(grid) * max(spectrum.n, model.x.shape[1]) > MOST_CELLS:
        raise InputError(
            f"{len(grid):,} values of k for {spectrum.n:,} rows are more than {MOST_CELLS:,} "
            "distances. Use fewer values."
        )
    path = _path(model, spectrum, scale, grid, notes)
    for note in path.notes:
        warn(note)
    return path


def path_around(fit: RidgeFit) -> "RidgePath":
    """The default path of a fit's model, stretched to reach beyond the fit's k."""
    grid = _default_grid(fit.spectrum)
    if fit.k > 0 and len(grid) > 1:
        grid = np.append(0.0, np.geomspace(min(grid[1], fit.k / 3), max(grid[-1], 3 * fit.k), 49))
    return _path(fit.model, fit.spectrum, fit.scale, np.union1d(grid, fit.k), [])


def _path(
    model: Model, spectrum: Spectrum, scale: str, grid: Floats, notes: list[str]
) -> "RidgePath":
    distances = start = None
    if spectrum.is_exact:
        notes.append(f"{no_variance(spectrum)} The distances need it and are left out.")
    else:
        deleted = deletion_of(spectrum)
        distances, start = deleted.distances(grid), deleted.distances(np.zeros(1))
        if spectrum.n - spectrum.rank == 1:
            notes.append(ONE_DF_LEFT)
        if (alone := deleted.lever.slack == 0).any():
            labels = listing(model.index[counted_rows(model.weights)][alone], 5)
            notes.append(f"Row(s) {labels} have leverage 1 at k = 0, and no distances there.")
    index, estimates = pd.Index(grid, name="k"), estimates_of_k(spectrum, scale)
    coef = np.where(estimated_columns(spectrum), spectrum.coefficients(grid).T, np.nan)
    return RidgePath(
        call=Call("ridge_path"),
        notes=tuple(notes),
        model=model,
        spectrum=spectrum,
        scale=scale,
        k=grid,
        coef=pd.DataFrame(coef, index, model.spec.columns),
        gcv=pd.Series(spectrum.gcv(grid), index, name="gcv"),
        edf=pd.Series(spectrum.shrinkage_factors(grid)[0].sum(axis=0), index, name="edf"),
        k_hkb=estimates["hkb"],
        k_lw=estimates["lw"],
        distances=distances,
        unshrunk=start,
    )


def _default_grid(spectrum: Spectrum) -> Floats:
    if len(spectrum.squares) == 0:
        return np.zeros(1)
    top = spectrum.squares.sum() / spectrum.varies.sum()
    return np.append(0.0, np.geomspace(min(spectrum.squares.min() / 100, top / 1000), top, 49))


def _checked_grid(k: Any) -> Floats:
    grid = numeric_vector(k if np.iterable(k) and not isinstance(k, str) else [k], "k")
    if len(grid) == 0 or grid.min() < 0:
        raise InputError(f"k=[{listing(grid)}] must hold one or more numbers, none below 0.")
    return grid


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RidgePath(Result):
    """The result of `ridge_path`: ridge fits over a grid of penalties.

    Attributes
    ----------
    k : array
        The grid.
    coef, gcv, edf : DataFrame, Series, Series
        As in `RidgeFit`, with a row for each k.
    k_gcv, k_hkb, k_lw : float
        The value on the grid with the least GCV, and the choices of MASS's two rules.
    hat, cooks_distance, likelihood_distance : DataFrame
        A row for each row fitted, and a column for each k. The distances raise `InputError` if
        least squares fits exactly.
    likelihood_cutoff : float
        The likelihood distance above which a row is influential.
    influential : DataFrame
        The rows that pass the cut-off at 0 or at any k, and what shrinking does to them.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> path = rd.ridge_path("Employed ~ .", rd.datasets.load("longley"), k=[0, 0.005, 0.1])
    >>> path.coef.shape, path.cooks_distance.max().round(2).tolist()
    ((3, 7), [0.61, 0.72, 1.24])
    """

    model: Model
    spectrum: Spectrum
    scale: str
    k: Floats
    coef: pd.DataFrame
    gcv: pd.Series
    edf: pd.Series
    k_hkb: float
    k_lw: float
    distances: Distances | None
    unshrunk: Distances | None

    @property
    def formula(self) -> str:
        return str(self.model.formula)

    @property
    def n(self) -> int:
        return self.spectrum.n

    @property
    def k_gcv(self) -> float:
        """The value on the grid with the least GCV."""
        return float(self.k[self.gcv.fillna(np.inf).argmin()])

    @property
    def labels(self) -> pd.Index:
        return self.model.index[counted_rows(self.model.weights)]

    @property
    def likelihood_cutoff(self) -> float:
        return likelihood_cutoff(self.n, self.spectrum.rank)

    def _measures(self) -> tuple[Distances, Distances]:
        deletion_of(self.spectrum)
        assert self.distances is not None and self.unshrunk is not None
        return self.distances, self.unshrunk

    def _frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, self.labels, self.coef.index, copy=False)

    @property
    def hat(self) -> pd.DataFrame:
        return self._frame(self.spectrum.basis**2 @ self.spectrum.shrinkage_factors(self.k)[0])

    @property
    def cooks_distance(self) -> pd.DataFrame:
        return self._frame(self._measures()[0].cook)

    @property
    def likelihood_distance(self) -> pd.DataFrame:
        return self._frame(self._measures()[0].likelihood)

    def ranked_rows(self) -> tuple[Ints, int]:
        """The places of the rows, and how many pass the cut-off at some k.

        Those that pass it in least squares come first, then the others by their largest distance.
        """
        path, start = self._measures()
        at_zero, cutoff = start.likelihood[:, 0], self.likelihood_cutoff
        peaks = np.fmax(np.fmax.reduce(path.likelihood, axis=1), at_zero)
        ranked = np.lexsort((-peaks, -np.where(at_zero > cutoff, at_zero, 0.0)))
        return ranked, int(np.sum(peaks > cutoff))

    @property
    def influential(self) -> pd.DataFrame:
        """The rows whose likelihood distance passes the cut-off at 0 or at any k of the grid.

        `shrinking` says whether some k "lowers" that distance below its value in least squares,
        or every k "raises" it; it is `least` at `k_least`. The same follows for Cook's distance.
        """
        ranked, count = self.ranked_rows()
        rows, (path, start) = ranked[:count], self._measures()
        blocks = [rows[block] for block in row_blocks(count, len(self.k) // 4)] or [rows]
        columns = {}
        for prefix, along, at_zero in (
            ("", path.likelihood, start.likelihood),
            ("cooks_", path.cook, start.cook),
        ):
            parts = [self._change_along_path(along[block], at_zero[block]) for block in blocks]
            for name in parts[0]:
                columns[prefix + name] = np.concatenate([part[name] for part in parts])
        return pd.DataFrame(columns, self.labels[rows])

    def _change_along_path(self, path: Floats, start: Floats) -> dict[str, Any]:
        order = np.argsort(self.k, kind="stable")
        k, values = np.append(0.0, self.k[order]), np.hstack([start, path[:, order]])
        # A row of leverage 1 has no distance at 0; its first one stands in.
        first = np.take_along_axis(values, (~np.isnan(values)).argmax(axis=1)[:, None], axis=1)
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(values - first, nan=0.0)
        change[np.abs(change) <= 1e-12 * np.abs(first)] = 0.0
        least = np.where(np.isnan(values), np.inf, change).argmin(axis=1)
        words = np.where(change.max(axis=1) > 0, "raises", "unchanged")
        return {
            "shrinking": np.where(change.min(axis=1) < 0, "lowers", words),
            "at_zero": start[:, 0],
            "least": values[np.arange(len(values)), least],
            "k_least": k[least],
            "greatest": np.fmax.reduce(values, axis=1),
        }

    def tidy(self) -> pd.DataFrame:
        """One row for each coefficient at each k."""
        width = self.coef.shape[1]
        columns = {"k": np.repeat(self.k, width), "gcv": np.repeat(self.gcv.to_numpy(), width)}
        columns["term"] = np.tile(self.coef.columns, len(self.k))
        return pd.DataFrame(columns | {"estimate": self.coef.to_numpy().ravel()})

    def glance(self) -> pd.DataFrame:
        """One row that describes the whole path."""
        row = {"k_hkb": self.k_hkb, "k_lw": self.k_lw, "k_gcv": self.k_gcv}
        return pd.DataFrame([row | {"likelihood_cutoff": self.likelihood_cutoff, "nobs": self.n}])

    def to_dict(self) -> dict[str, Any]:
        rows = None
        if self.distances is not None:
            rows = self.influential.set_axis(self.influential.index.to_flat_index().rename("row"))
        whole = {"n": self.n, "k": self.k, "coefficients": self.coef.to_dict("list")}
        whole |= {"gcv": self.gcv.to_numpy(), "influential": rows, "notes": self.notes}
        return to_plain(whole | {"summary": self.glance().to_dict("records")[0]})

    def _summary_lines(self) -> list[str]:
        ends = f"{format_number(self.k.min())} to {format_number(self.k.max())}"
        lines = [
            f"Ridge path of {self.formula}: {len(self.k)} value(s) of k from {ends}",
            scaling_line(self.scale),
            f"modified HKB estimator is {format_number(self.k_hkb, 7)}",
            f"modified L-W estimator is {format_number(self.k_lw, 7)}",
            f"smallest value of GCV  at {format_number(self.k_gcv, 7)}",
            *self.model.subset_lines(),
            *format_dropped(self.model.n_dropped),
        ]
        if self.distances is None:
            return lines
        rows, cutoff = self.influential.iloc[:, :5], format_number(self.likelihood_cutoff)
        lines += ["", f"{len(rows):,} row(s) have a likelihood distance above {cutoff} at some k."]
        if len(rows):
            lines.append(format_frame(rows.head(_ROWS_PRINTED)))
        if len(rows) > _ROWS_PRINTED:
            lines.append("The others are in .influential.")
        return lines

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
