"""What an additive model predicts: the response, some of its terms, one smooth and its slope."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyrdiag.core.contract import Effect, Linearisation
from pyrdiag.core.generalised import GeneralisedFit
from pyrdiag.core.prediction import predict, term_effects
from pyrdiag.core.residuals import RESIDUAL_TYPES, residuals_of
from pyrdiag.data.frames import as_frame
from pyrdiag.data.types import Data, Weights
from pyrdiag.errors import InputError, check_choice, check_count, check_level, did_you_mean
from pyrdiag.formula import NewRows
from pyrdiag.formula.design import INTERCEPT
from pyrdiag.models.gam import curves
from pyrdiag.models.gam.curves import Difference, SmoothCurve
from pyrdiag.models.gam.design import GamDesign, Smooth
from pyrdiag.models.gam.estimation import Estimate
from pyrdiag.models.gam.new_rows import model_for, points_in
from pyrdiag.numerics.runner import Rng, seed_of
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call

Labels = str | Sequence[str] | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AdditiveFit(GeneralisedFit):
    """The part of `GamFit` that evaluates its terms."""

    design: GamDesign
    estimate: Estimate
    scale: float

    @abstractmethod
    def _with_covariance(self, unconditional: bool, freq: bool = False) -> Linearisation: ...

    def resid(self, type: str = "deviance", *, rng: Rng = None) -> pd.Series | pd.DataFrame:
        """As `Fit.resid`. The "normalized" ones are Pearson's, freed of any AR(1) correlation."""
        if check_choice("type", type, (*RESIDUAL_TYPES, "normalized")) == "normalized":
            return self.model.series(residuals_of(self, type))
        return super().resid(type, rng=rng)

    def predict(
        self,
        newdata: Data | None = None,
        *,
        type: str = "link",
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        weights: Weights = None,
        unconditional: bool = False,
        terms: Labels = None,
        exclude: Labels = None,
    ) -> pd.Series | pd.DataFrame:
        """As `Fit.predict`, with the further options of mgcv's `predict.gam`.

        Parameters
        ----------
        newdata, se_fit, interval, level, weights
            As in `Fit.predict`. A new level of a random effect counts as zero, with a warning.
        type : {"link", "response", "terms", "lpmatrix"}
            "lpmatrix" times `coef` is the linear predictor without its offset.
        unconditional : bool
            See `vcov`.
        terms, exclude : str or list of str, optional
            The labels of the only terms to keep, and of those to leave out. "(Intercept)" is one;
            an offset always stays. `newdata` needs no columns for a smooth that is left out.

        Returns
        -------
        Series or DataFrame

        Examples
        --------
        >>> import pyrdiag as rd
        >>> air = rd.datasets.load("airquality").astype({"Month": "category"})
        >>> fit = rd.gam("Ozone ~ s(Temp) + s(Month, bs = 're')", air, method="REML")
        >>> fit.predict({"Temp": [70, 90]}, exclude="s(Month)").round().tolist()
        [19.0, 80.0]
        """
        check_choice("type", type, ("link", "response", "terms", "lpmatrix"))
        linear, kept = self._with_covariance(unconditional), self._kept_labels(terms, exclude)
        smooths = [smooth for smooth in self.design.smooths if smooth.label in kept]
        model = model_for(self.model, [smooth.basis for smooth in smooths], newdata)
        if type == "lpmatrix":
            if se_fit or interval != "none" or weights is not None or unconditional:
                raise InputError('type="lpmatrix" has no errors or intervals. Use it with vcov().')
            return self._matrix(
                model.fitted_rows if newdata is None else model.new_rows(newdata), kept
            )
        if len(kept) < len(self._labels):
            if interval == "prediction":
                raise InputError(
                    "A prediction interval without some terms would lack their share of the "
                    'variance. Drop terms and exclude, or use interval="confidence".'
                )
            linear = self._restricted(linear, kept)
        options: dict[str, Any] = {"interval": interval, "level": level, "weights": weights}
        fit = self if newdata is None else replace(self, model=model)
        found = predict(fit, linear, newdata, type=type, se_fit=se_fit, **options)
        if type != "terms":
            return found
        assert isinstance(found, pd.DataFrame)
        return found.loc[:, found.columns.get_level_values(-1).isin(kept)]

    @property
    def _labels(self) -> list[str]:
        spec, smooths = self.model.spec, [smooth.label for smooth in self.design.smooths]
        return [*[INTERCEPT] * spec.terms.intercept, *spec.term_labels, *smooths]

    def _kept_labels(self, terms: Labels, exclude: Labels) -> list[str]:
        kept = self._labels if terms is None else _read_labels("terms", terms, self._labels)
        left_out = [] if exclude is None else _read_labels("exclude", exclude, self._labels)
        return [label for label in self._labels if label in kept and label not in left_out]

    def _restricted(self, linear: Linearisation, kept: Sequence[str]) -> Linearisation:
        coef, root = self.coef.to_numpy()[0], linear.coef_root[0]
        constant = Effect(lambda rows: rows.x[:, 0] * coef, lambda rows: rows.x[:, :1] * root)
        effects = {INTERCEPT: constant, **term_effects(self, linear)}

        def value(rows: NewRows) -> Floats:
            return sum((effects[label].value(rows) for label in kept), np.zeros(len(rows.x)))

        def design(rows: NewRows) -> Floats:
            nothing = np.zeros((len(rows.x), len(root)))
            return sum((effects[label].design(rows) for label in kept), nothing)

        smooths = {label: effect for label, effect in linear.smooths.items() if label in kept}
        return replace(linear, predictor=Effect(value, design), smooths=smooths)

    def _matrix(self, rows: NewRows, kept: Sequence[str]) -> pd.DataFrame:
        spec, matrix = self.model.spec, np.zeros((len(rows.x), len(self.coef)))
        is_kept = np.isin([INTERCEPT, *spec.term_labels], kept)[spec.assign]
        matrix[:, : len(is_kept)] = rows.x * is_kept
        for smooth in self.design.smooths:
            if smooth.label in kept:
                matrix[:, smooth.reported] = smooth.basis.reported_rows(rows.values, smooth.level)
        return pd.DataFrame(rows.spread(matrix), rows.frame.index, self.coef.index)

    def curve(self, smooth: Smooth, points: Floats) -> tuple[Floats, Floats]:
        """One of `design.smooths` at `points` (n, variables), and its standard errors."""
        own, bread = smooth.columns, self.estimate.information.inverse
        x = smooth.basis.at(points)[:, self.design.own_kept(smooth)]
        variance = np.einsum("ij,ij->i", x @ bread[own, own], x)
        return x @ self.estimate.coef[own], np.sqrt(self.scale * np.abs(variance))

    def smooth_estimates(
        self,
        term: str,
        newdata: Data | None = None,
        *,
        n: int | None = None,
        interval: str = "confidence",
        level: float = 0.95,
        unconditional: bool = False,
        n_sim: int = 10_000,
        rng: Rng = None,
    ) -> SmoothCurve:
        """One smooth on the scale of the link, with its band.

        Parameters
        ----------
        term : str
            The smooth's label. It is not multiplied by a numeric `by`.
        newdata : table, optional
            The smooth's variables. By default a grid over the data, and every level of a factor.
        n : int, optional
            The length of that grid in each variable: 100 for one, 30 for two, 10 for three.
        interval : {"confidence", "simultaneous"}
            A band that holds at each point by itself, or at all the points at once.
        level : float
            Its confidence level.
        unconditional : bool
            See `vcov`.
        n_sim, rng
            The number of draws of the coefficients for a simultaneous band, and their seed.

        Returns
        -------
        SmoothCurve
            The variables, then `estimate`, `se`, `crit`, `lwr` and `upr`.

        References
        ----------
        Ruppert, Wand and Carroll (2003), Semiparametric Regression, section 6.5.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.gam("Ozone ~ s(Wind)", rd.datasets.load("airquality"), method="REML")
        >>> band = fit.smooth_estimates("s(Wind)", interval="simultaneous", rng=1)
        >>> len(band), round(float(band["crit"].iloc[0]), 1)
        (100, 2.9)
        """
        options = (n, interval, level, unconditional, n_sim, rng)
        return self._curve_table(self._smooth_named(term), Difference(), newdata, *options)

    def derivatives(
        self,
        term: str,
        newdata: Data | None = None,
        *,
        order: int = 1,
        wrt: str | None = None,
        n: int | None = None,
        interval: str = "confidence",
        level: float = 0.95,
        unconditional: bool = False,
        n_sim: int = 10_000,
        rng: Rng = None,
    ) -> SmoothCurve:
        """The derivative of one smooth, with its band: where does it rise or fall?

        Parameters
        ----------
        term, newdata, n, interval, level, unconditional, n_sim, rng
            As in `smooth_estimates`.
        order : {1, 2}
            The first or the second derivative, by central differences.
        wrt : str, optional
            The variable, if the smooth has several. That of `s(log(x))` is log(x).

        Returns
        -------
        SmoothCurve
            The variables, then `estimate`, `se`, `crit`, `lwr` and `upr`.

        Examples
        --------
        >>> import pyrdiag as rd
        >>> fit = rd.gam("Ozone ~ s(Wind)", rd.datasets.load("airquality"), method="REML")
        >>> slope = fit.derivatives("s(Wind)", {"Wind": [5, 18]})
        >>> (slope["upr"] < 0).tolist()
        [True, False]
        """
        smooth, options = self._smooth_named(term), (n, interval, level, unconditional, n_sim, rng)
        difference = Difference.read(self.model, smooth, order, wrt)
        return self._curve_table(smooth, difference, newdata, *options)

    def _smooth_named(self, term: str) -> Smooth:
        smooths = {smooth.label: smooth for smooth in self.design.smooths}
        if not smooths or not isinstance(term, str):
            raise InputError(f"term={term!r} must be the label of one of the fit's smooths.")
        return smooths[_read_labels("term", term, list(smooths))[0]]

    def _curve_table(
        self,
        smooth: Smooth,
        difference: Difference,
        newdata: Data | None,
        n: int | None,
        interval: str,
        level: float,
        unconditional: bool,
        n_sim: int,
        rng: Rng,
    ) -> SmoothCurve:
        check_choice("interval", interval, ("confidence", "simultaneous"))
        level, n_sim = check_level("level", level), check_count("n_sim", n_sim, 100)
        if newdata is None:
            points = everywhere = curves.grid_for(self.model, smooth, self.response.weights, n)
        elif n is None:
            points, everywhere = points_in(self.model, smooth.basis.term, newdata)
        else:
            raise InputError("n is the length of the grid that newdata replaces. Give one of them.")
        linear, seed = self._with_covariance(unconditional), seed_of(rng)
        x = difference.rows(smooth, points) @ smooth.basis.from_reported
        # The symmetric root is unique, so a seed gives the same band on every machine.
        root = linear.with_spread(linear.coef_root[smooth.reported])
        vectors, sizes, _ = np.linalg.svd(root, full_matrices=False)
        spread = math.sqrt(self.scale) * x @ ((vectors * sizes) @ vectors.T)
        crit = float(special.ndtri((1 + level) / 2))
        if interval == "simultaneous":
            crit = curves.simultaneous_quantile(spread, level, n_sim, seed)
        estimate, se = np.full((2, len(everywhere)), np.nan)
        complete = ~np.isnan(everywhere[:, 0])
        estimate[complete] = x @ self.coef.to_numpy()[smooth.reported]
        se[complete] = np.linalg.norm(spread, axis=1)
        band = {"estimate": estimate, "se": se, "crit": crit}
        band |= {"lwr": estimate - crit * se, "upr": estimate + crit * se}
        frame = pd.concat([curves.variables_frame(smooth, everywhere), pd.DataFrame(band)], axis=1)
        if newdata is not None:
            frame.index = as_frame(newdata, "newdata").index
        arguments = {"fit": self, "smooth": smooth, "difference": difference, "level": level}
        arguments |= {"interval": interval, "unconditional": unconditional}
        call = Call("gam.curve", arguments | {"n_sim": n_sim, "seed": seed})
        what = ["", "Derivative of ", "Second derivative of "][difference.order] + smooth.label
        kind = "pointwise" if interval == "confidence" else interval
        table = SmoothCurve.of(frame, call, f"{what}, {100 * level:g}% {kind} band")
        assert isinstance(table, SmoothCurve)
        return table


def _read_labels(name: str, given: Any, labels: Sequence[str]) -> list[str]:
    """Spaces do not count, so "te(x, z)" finds te(x,z)."""
    known = {label.replace(" ", ""): label for label in labels}
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    for item in items:
        if not isinstance(item, str) or item.replace(" ", "") not in known:
            hint = did_you_mean(str(item), labels)
            raise InputError(f"{name}={item!r} is not a term of the model. {hint}")
    return [item if item in labels else known[item.replace(" ", "")] for item in items]
