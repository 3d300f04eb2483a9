"""The function `gam`, and the checks of its arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.core.updating import remembers_call
from pyrdiag.data.frames import numeric_vector
from pyrdiag.data.types import ByName, Contrasts, Data, PerRow, Rows, Vector, Weights
from pyrdiag.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    did_you_mean,
    listing,
    warn,
)
from pyrdiag.families import read_family
from pyrdiag.families.extended import ExtendedFamily
from pyrdiag.families.family import Family
from pyrdiag.families.response import Response, has_infinite_deviance, read_response
from pyrdiag.formula import Model, build_model, parse_formula
from pyrdiag.formula.offsets import with_offset
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.models.gam.design import GamDesign, build_design, drop_unidentifiable
from pyrdiag.models.gam.estimation import Settings
from pyrdiag.models.gam.fit import GamFit, fit_gam
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.numerics.types import Floats

SMOOTH_FUNCTIONS = ("s", "te", "ti", "t2")


@remembers_call
@one_blas_thread()
def gam(
    formula: FormulaLike,
    data: Data,
    *,
    family: str | Family = "gaussian",
    link: str | float | None = None,
    variance: str | None = None,
    method: str = "GCV.Cp",
    weights: Weights = None,
    subset: Rows = None,
    contrasts: Contrasts = None,
    offset: PerRow | None = None,
    knots: Mapping[str, Vector] | None = None,
    sp: ByName | None = None,
    select: bool = False,
    gamma: float = 1.0,
    scale: float = 0.0,
    maxit: int = 200,
) -> GamFit:
    """Fit a generalised additive model, and choose how smooth each term is.

    Parameters
    ----------
    formula : str
        Smooths are written as in mgcv, with `s()`, `te()` and `ti()`. Other terms are as in `glm`.
    data : table
        Rows with a missing value in the model's columns are left out.
    family : str or Family, default "gaussian"
        One of the families of `glm`, or of mgcv's: "nb()", "negbin(3)", "tw()", "Tweedie(1.5)",
        "betar()" and "scat()". The estimates of their own parameters are the result's `theta`.
    link : str or float, optional
        As in `glm`; by default the family's own.
    variance : str, optional
        The variance function of the family "quasi", as in `glm`.
    method : {"GCV.Cp", "REML", "ML"}, default "GCV.Cp"
        What chooses the smoothness. "GCV.Cp" is GCV, or UBRE if the scale is known. For nb,
        tw, betar and scat it stands for "REML", as in mgcv.
    weights : str or array, optional
        Prior weights, or the name of their column.
    subset : str or array, optional
        The rows to use: R's expression as text, such as "age > 30", a mask, or positions from 0.
    contrasts : str or mapping, optional
        How factors are coded, such as {"g": "contr.sum"}. A single name applies to every unordered
        factor.
    offset : str or array, optional
        A known part of the linear predictor, or the name of its column.
    knots : mapping, optional
        The knots of a variable's smooths, such as {"month": [0.5, 12.5]} for a cyclic one.
    sp : float, sequence or mapping, optional
        Fixes smoothing parameters, in order or by label. Negative ones are chosen.
    select : bool, default False
        Also penalise each smooth's null space, such as its straight line, so that a term can shrink
        to zero.
    gamma : float, default 1
        Above 1 it gives smoother fits.
    scale : float, default 0
        A positive scale is taken as known. A negative one is estimated, even for binomial and
        poisson responses. At 0 the family decides.
    maxit : int, default 200
        The limit on iterations at one value of `sp`.

    Returns
    -------
    GamFit

    Raises
    ------
    InputError
        If a smooth is not supported, or there are more coefficients than rows or than 5,000.
    ConvergenceError
        If the fit or the search for the smoothing parameters does not converge.

    Notes
    -----
    R's equivalent is `mgcv::gam`, whose labels and scales are kept. GCV often has several minima;
    the search starts where mgcv's does, so it nearly always ends in the same one.

    References
    ----------
    Wood (2011), Fast stable restricted maximum likelihood and marginal likelihood estimation of
    semiparametric generalized linear models.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> air = rd.datasets.load("airquality")
    >>> fit = rd.gam("Ozone ~ s(Wind) + s(Temp)", air, method="REML")
    >>> fit.edf.round(1).to_dict()
    {'s(Wind)': 3.4, 's(Temp)': 3.4}
    >>> round(fit.deviance_explained, 2)
    0.7
    """
    chosen = read_family(family, link, variance, fitter="gam")
    check_choice("method", method, ("GCV.Cp", "REML", "ML"))
    rows = {"weights": weights, "subset": subset, "contrasts": contrasts, "offset": offset}
    smoothing = {"knots": knots, "sp": sp, "select": select, "gamma": gamma, "scale": scale}
    model, response, design, settings, notes = read_additive_model(
        formula, data, chosen, method=method, maxit=maxit, **rows, **smoothing
    )
    fit = fit_gam(model, chosen, response, design, settings, notes)
    for note in fit.notes:
        warn(note)
    return fit


def read_additive_model(
    formula: FormulaLike,
    data: Data,
    family: Family,
    *,
    method: str,
    weights: Any,
    subset: Any,
    contrasts: Any,
    offset: Any,
    knots: Any,
    sp: Any,
    select: Any,
    gamma: Any,
    scale: Any,
    maxit: Any,
) -> tuple[Model, Response, GamDesign, Settings, list[str]]:
    """Check the arguments that `gam` and `bam` share. The last part is the notes so far."""
    if isinstance(family, ExtendedFamily) and method == "GCV.Cp":
        # As in mgcv: only a likelihood can choose the family's parameters.
        method = "REML"
    known_scale, select = _read_scale(scale, family, method), check_flag("select", select)
    gamma, maxit = check_number("gamma", gamma, 0, strict=True), check_count("maxit", maxit)
    model = build_model(
        *with_offset(parse_formula(formula), data, offset),
        weights=weights,
        subset=subset,
        contrasts=contrasts,
        smooths=SMOOTH_FUNCTIONS,
    )
    response = read_response(model, family)
    if has_infinite_deviance(family, response):
        raise InputError(
            f"{model.response_name} has zeros, whose deviance is infinite for variance="
            f"{family.variance.name!r}, so smoothness cannot be scored. Use a power below 2."
        )
    notes = list(response.notes)
    design = build_design(model, response.weights, notes, select=select, knots=knots)
    given = {name: tuple(np.ravel(each).tolist()) for name, each in dict(knots or {}).items()}
    settings = Settings(method, _read_sp(sp, design), known_scale, gamma, maxit, select, given)
    return model, response, drop_unidentifiable(design, settings.sp), settings, notes


def _read_scale(scale: Any, family: Family, method: str) -> float | None:
    value = check_number("scale", scale)
    if family.has_known_scale and (method != "GCV.Cp" or not family.quasi) and value not in (0, 1):
        remedy = f'Use family="{family.quasi}".' if family.quasi else "Leave scale out."
        raise InputError(
            f"scale={value:g} cannot apply: the {family.name} likelihood of {method} has scale 1. "
            f"{remedy}"
        )
    return value if value > 0 else 1.0 if value == 0 and family.has_known_scale else None


def _read_sp(sp: Any, design: GamDesign) -> Floats:
    """A value for each penalty, NaN where it is to be chosen. One inside s() wins."""
    labels = [penalty.label for penalty in design.penalised]
    if isinstance(sp, pd.Series) and sp.index.inferred_type == "string":
        sp = sp.to_dict()
    if isinstance(sp, Mapping):
        if unknown := [str(label) for label in sp if label not in labels]:
            raise InputError(f"sp names {unknown[0]!r}. {did_you_mean(unknown[0], labels)}")
        sp = [sp.get(label, -1.0) for label in labels]
    values = np.full(len(labels), -1.0)
    if sp is not None:
        values = numeric_vector([sp] if np.isscalar(sp) else sp, "sp")
    if len(values) != len(labels):
        raise InputError(
            f"sp has {len(values)} value(s), but there are {len(labels)} penalised smooth(s): "
            f"{listing(labels)}."
        )
    for place, own in enumerate(penalty.sp for penalty in design.penalised):
        values[place] = check_number("sp", values[place], high=1e100) if own is None else own
    return np.where(values < 0, np.nan, values)
