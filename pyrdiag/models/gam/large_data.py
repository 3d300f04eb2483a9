"""The function `bam`: the arguments of mgcv's for large data, and the exact fit of `gam`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from pyrdiag.core.contract import Linearisation, deletion_design
from pyrdiag.core.updating import remembers_call
from pyrdiag.data.types import ByName, Contrasts, Data, PerRow, Rows, Vector, Weights
from pyrdiag.errors import InputError, check_choice, check_count, check_flag, check_number, warn
from pyrdiag.families import read_family
from pyrdiag.families.family import Family
from pyrdiag.formula import Model
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.gam.fit import GamFit, fit_gam
from pyrdiag.models.gam.fitting import read_additive_model
from pyrdiag.models.gam.serial import Autoregression, WhitenedDesign
from pyrdiag.models.gls.whitening import InDataOrder
from pyrdiag.numerics.runner import Rng
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.numerics.types import Bools, Floats
from pyrdiag.results import Call


@remembers_call
@one_blas_thread()
def bam(
    formula: FormulaLike,
    data: Data,
    *,
    family: str | Family = "gaussian",
    link: str | float | None = None,
    variance: str | None = None,
    method: str = "fREML",
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    offset: PerRow | None = None,
    knots: Mapping[str, Vector] | None = None,
    sp: ByName | None = None,
    select: bool = False,
    gamma: float = 1.0,
    scale: float = 0.0,
    rho: float = 0.0,
    ar_start: PerRow | None = None,
    discrete: bool | int | Vector = False,
    nthreads: int = 1,
    cluster: Any = None,
    chunk_size: int = 10_000,
    gc_level: int = 0,
    use_chol: bool = False,
    samfrac: float = 1.0,
    maxit: int = 200,
) -> GamFit:
    """Fit a generalised additive model to large data, perhaps with correlated errors.

    Parameters
    ----------
    formula, data, family, link, variance, weights, subset, contrasts, offset
        As in `gam`.
    method : {"fREML", "REML", "ML", "GCV.Cp"}, default "fREML"
        What chooses the smoothness. "fREML" is REML.
    knots, sp, select, gamma, scale, maxit
        As in `gam`.
    rho : float, default 0
        The correlation of the errors of neighbouring rows, in the order of the data. It needs the
        Gaussian family with the identity link.
    ar_start : str or array, optional
        True at the first row of each section that is independent of the rows before it.
    discrete, nthreads, cluster, chunk_size, gc_level, use_chol, samfrac
        These tell mgcv how to save time or memory. They change nothing here, as a note says.

    Returns
    -------
    GamFit
        Its `resid("normalized")` gives the Pearson residuals with the AR(1) correlation removed.

    Raises
    ------
    InputError
        As for `gam`, or if `rho` cannot apply.
    ConvergenceError
        If the fit or the search for the smoothing parameters does not converge.

    Notes
    -----
    R's equivalent is `mgcv::bam`, which approximates what `mgcv::gam` would find: it builds bases
    on a sample, may round the variables, and chooses the smoothness for a working model. This
    function does none of that, so without `rho` it equals `gam` with method="REML".

    References
    ----------
    Wood, Goude and Shaw (2015), Generalized additive models for large data sets.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> air = rd.datasets.load("airquality")
    >>> fit = rd.bam("Temp ~ s(Wind)", air, rho=0.7)
    >>> bool(abs(fit.resid("normalized").autocorr()) < fit.resid().autocorr())
    True
    """
    chosen = read_family(family, link, variance, fitter="gam")
    method = check_choice("method", method, ("fREML", "REML", "ML", "GCV.Cp")).removeprefix("f")
    rho = check_number("rho", rho, -1, 1, strict=True)
    if rho and not chosen.is_linear:
        raise InputError(
            f"rho={rho:g} needs the Gaussian family with the identity link, not {chosen}. Model "
            'the dependence by a smooth of time or by s(id, bs = "re"), or use vcov_cl().'
        )
    idle = {
        "discrete": _is_discrete(discrete),
        "nthreads": check_count("nthreads", nthreads) != 1,
        "cluster": cluster is not None,
        "chunk_size": check_count("chunk_size", chunk_size) != 10_000,
        "gc_level": check_count("gc_level", gc_level, 0, 2) != 0,
        "use_chol": check_flag("use_chol", use_chol),
        "samfrac": check_number("samfrac", samfrac, 0, 1) != 1,
    }
    rows = {"weights": weights, "subset": subset, "contrasts": contrasts, "offset": offset}
    smoothing = {"knots": knots, "sp": sp, "select": select, "gamma": gamma, "scale": scale}
    model, response, design, settings, notes = read_additive_model(
        formula, data, chosen, method=method, maxit=maxit, **rows, **smoothing
    )
    if rho:
        settings = replace(settings, serial=_read_serial(model, rho, ar_start, notes))
    elif ar_start is not None:
        notes.append("ar_start has no effect, since rho is 0.")
    fit = _as_bam(fit_gam(model, chosen, response, design, settings, notes), "bam")
    for note in fit.notes:
        warn(note)
    if given := [name for name, is_given in idle.items() if is_given]:
        note = f"Nothing is rounded or sampled: the fit is exact. No effect: {', '.join(given)}."
        return replace(fit, notes=(*fit.notes, note))
    return fit


def _is_discrete(discrete: Any) -> bool:
    """mgcv takes a flag, or numbers of bins."""
    if isinstance(discrete, bool | np.bool_):
        return bool(discrete)
    return all(check_count("discrete", bins) for bins in np.ravel(discrete).tolist())


def _read_serial(model: Model, rho: float, ar_start: Any, notes: list[str]) -> Autoregression:
    if model.weights is not None and not model.weights.all():
        raise InputError("With rho no weight may be zero. Leave those rows out by subset.")
    starts = np.zeros(model.n, bool) if ar_start is None else _read_starts(model, ar_start)
    starts[0] = True
    if model.n_dropped and (gaps := np.sum((np.diff(model.rows) > 1) & ~starts[1:])):
        notes.append(
            f"Rows are missing in {gaps} place(s) within the series. As in mgcv, the rows around a "
            "gap count as neighbours. Set ar_start after each to part them."
        )
    return Autoregression(rho, starts)


def _read_starts(model: Model, ar_start: Any) -> Bools:
    values = model.per_row(ar_start, "ar_start")
    if not (is_flag := values.isin([True, False])).all():
        raise InputError(
            f"ar_start must be true or false in every row, but has {values[~is_flag].iloc[0]!r}. "
            'For groups, give data["id"] != data["id"].shift().'
        )
    return np.array(values, dtype=bool)


def _as_bam(fit: GamFit, function: str) -> GamFit:
    kind = GamFit if fit.call["settings"].serial is None else SerialGamFit
    own: dict[str, Any] = {field.name: getattr(fit, field.name) for field in fields(fit)}
    return replace(kind(**own), call=Call(function, fit.call.arguments))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SerialGamFit(GamFit):
    """An additive model with autoregressive errors. As in mgcv, `deviance` takes no account."""

    @property
    def _serial(self) -> Autoregression:
        serial: Autoregression = self.call["settings"].serial
        return serial

    @property
    def has_correlated_rows(self) -> bool:
        return True

    def refit(self, y: Vector) -> "SerialGamFit":
        return cast(SerialGamFit, _as_bam(super().refit(y), "gam.refit"))

    @property
    def linearisation(self) -> Linearisation:
        correlation = InDataOrder(self._serial.whitener, np.arange(self.n))
        return replace(super().linearisation, correlation=correlation)

    @cached_property
    def hat(self) -> Floats:
        """What each row adds to the others, as for `gls`."""
        return np.asarray(np.sum(deletion_design(self) ** 2, axis=1))

    @cached_property
    def _gram(self) -> Floats:
        roots = np.sqrt(self.response.weights)
        return WhitenedDesign(self.design.rows, roots, self._serial.whitener).gram

    @cached_property
    def _log_lik(self) -> float:
        whitener, weights = self._serial.whitener, self.response.weights
        errors = whitener.whiten(self.residuals.to_numpy()) / np.sqrt(weights)
        independent = self.family.log_lik(errors, np.zeros(self.n), weights, weights, self._scale)
        return independent - whitener.log_det / 2

    def simulate(self, nsim: int = 1, *, rng: Rng = None) -> pd.DataFrame:
        """As `Fit.simulate`, with correlated errors."""
        drawn = super().simulate(nsim, rng=rng)
        mean, roots = self.fitted.to_numpy(), np.sqrt(self.response.weights)
        errors = self._serial.whitener.colour((drawn.to_numpy().T - mean) * roots)
        return pd.DataFrame((mean + errors / roots).T, drawn.index, drawn.columns)

    def _family_lines(self) -> list[str]:
        head, *rest = super()._family_lines()
        return [f"{head}, AR(1) errors with rho = {self._serial.rho:g}", *rest]
