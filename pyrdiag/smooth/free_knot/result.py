"""The result of `free_knot_gam`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyrdiag.errors import check_choice, check_flag, listing
from pyrdiag.formula import Model, NewRows
from pyrdiag.linear.generalised import GeneralisedFit, deviance_residuals, term_prediction
from pyrdiag.linear.lm import warn_if_not_estimable
from pyrdiag.linear.response import Response
from pyrdiag.numerics.least_squares import row_blocks
from pyrdiag.numerics.types import Floats
from pyrdiag.results import Call, to_plain
from pyrdiag.results.printing import (
    format_cells,
    format_coefficients,
    format_dropped,
    format_number,
    format_table,
)
from pyrdiag.smooth.free_knot.caveats import caveats
from pyrdiag.smooth.free_knot.estimates import Estimates, estimate
from pyrdiag.smooth.free_knot.scoring import Scoring
from pyrdiag.smooth.free_knot.selection import Candidates
from pyrdiag.smooth.free_knot.spline import Spline
from pyrdiag.smooth.perturbation import Perturbation

CONDITIONAL = (
    "Standard errors and p-values are conditional on the knots: they leave out the uncertainty "
    "of choosing them."
)
_MOST_BREAKS_PRINTED = 30


class KnotsByTerm(dict[str, Floats]):
    """Each term's inner knots, under "s(x)"; "x" finds them too."""

    def __missing__(self, name: str) -> Floats:
        for label in (f"s({name})", f"s(`{name}`)"):
            if label in self:
                return self[label]
        raise KeyError(f"There is no term {name!r}. The terms are {listing(self)}.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FreeKnotFit(GeneralisedFit):
    """A fitted free-knot model.

    `scale` is the variance that priced the knots, and `dispersion` the one in the standard errors.
    `amsc_path` has a row for each of `candidates`, and `chosen` is this fit's place among them.
    With one candidate there is no path and no `perturbation`.
    """

    candidates: Candidates
    chosen: int
    scale: float
    estimates: Estimates
    amsc_path: pd.DataFrame | None
    perturbation: Perturbation | None

    @classmethod
    def of(
        cls,
        call: Call,
        model: Model,
        response: Response,
        candidates: Candidates,
        n_jobs: int | None = None,
    ) -> "FreeKnotFit":
        family, y = candidates.problem.family, response.y[candidates.problem.rows]
        scoring = Scoring(candidates.problem, y)
        scale = 1.0 if family.has_known_scale else call["scale"]
        scale = scale or scoring.estimate_scale(candidates.starts[-1])
        fits, chosen, path, perturbation = candidates.fits(y, scale), 0, None, None
        if len(fits) > 1:
            centre = candidates.least_aic(fits, scale).mu
            perturbation = candidates.perturbation(response, centre, scale, call["resampling"])
            path = candidates.amsc_path(fits, perturbation, n_jobs)
            chosen = int(path["amsc"].argmin())
        estimates = estimate(model, scoring, fits[chosen])
        rows = NewRows(model.data, np.arange(model.n), model.x, model.offset, model.values)
        eta = _linear(estimates, rows) + (0.0 if model.offset is None else model.offset)
        with np.errstate(all="ignore"):
            mu = family.link.inverse(np.minimum(eta, 700) if family.power else eta)
            residuals = np.where(response.weights > 0, deviance_residuals(family, response, mu), 0)
        return cls(
            call=call,
            notes=(*response.notes, *caveats(scoring, fits[chosen], estimates)),
            formula=str(model.formula),
            data=model.data,
            coef=estimates.coef,
            se=pd.Series(np.hypot.reduce(estimates.root, axis=1), estimates.coef.index),
            fitted=model.series(mu),
            residuals=model.series(residuals),
            df_residual=len(y) - estimates.rank,
            n_dropped=model.n_dropped,
            model=model,
            family=family,
            response=response,
            linear_predictors=model.series(eta),
            deviance=float(residuals @ residuals),
            iterations=estimates.iterations,
            candidates=candidates,
            chosen=chosen,
            scale=scale,
            estimates=estimates,
            amsc_path=path,
            perturbation=perturbation,
        )

    def refit(self, y: Any) -> "FreeKnotFit":
        """The search again on another response, at this fit's penalty and df."""
        call = replace(self.call, function="free_knot_gam.refit")
        return self.of(call, self.model, self.response.replaced(y), self.procedure)

    @property
    def procedure(self) -> Candidates:
        """The one candidate that gave this fit."""
        return self.candidates.only(self.chosen)

    @property
    def penalty(self) -> float | None:
        """The price of a knot in units of `scale`; None if no term is free."""
        return self.procedure.penalties[0] if self.candidates.problem.has_free_terms else None

    @property
    def splines(self) -> tuple[Spline, ...]:
        return self.estimates.splines

    @property
    def knots(self) -> KnotsByTerm:
        """Each term's inner knots, as often as they repeat."""
        return KnotsByTerm({spline.term.label: spline.knots[4:-4] for spline in self.splines})

    @cached_property
    def knot_table(self) -> pd.DataFrame:
        """A row for each distinct knot. `size` is a jump's rise, or a kink's change of slope."""
        return pd.concat([spline.knot_table() for spline in self.splines], ignore_index=True)

    @property
    def df(self) -> pd.Series:
        """The number of coefficients of each spline term."""
        return pd.Series({spline.term.label: len(spline.coef) - 1 for spline in self.splines})

    @property
    def rank(self) -> int:
        return self.estimates.rank

    @property
    def dispersion(self) -> float:
        return self.estimates.dispersion

    @property
    def df_log_lik(self) -> float:
        return self.rank + (not self.family.has_known_scale)

    def vcov(self) -> pd.DataFrame:
        root = self.estimates.root
        return pd.DataFrame(root @ root.T, self.coef.index, self.coef.index)

    def predict(
        self, newdata: Any = None, *, type: str = "link", se_fit: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Predictions on the scale of the "link" or the "response", or a frame of the "terms".

        With `se_fit` the result is a frame with "fit" and "se_fit", given the knots. Beyond the
        range of the data a spline continues as a straight line.
        """
        check_choice("type", type, ("link", "response", "terms"))
        check_flag("se_fit", se_fit)
        new, spec = self._rows_for(newdata), self.model.spec
        whitening = self.candidates.problem.whitening
        if newdata is not None:
            weighted = replace(self.model, weights=self.response.weights)
            warn_if_not_estimable(weighted, whitening, new)
        kept = whitening.kept
        coef, root = self.coef.to_numpy()[kept], self.estimates.root[kept]
        xs = [(spline, spline.term.values(new.values)) for spline in self.splines]

        def errors(x: Floats, root: Floats, splines: list[tuple[Spline, Floats]]) -> Floats:
            def spread(rows: slice) -> Floats:
                return x[rows] @ root + sum(spline.spread(at[rows]) for spline, at in splines)

            return _lengths(spread, len(x), self.rank) if se_fit else np.zeros(len(x))

        if type != "terms":
            se = errors(new.x[:, kept], root, xs) if se_fit else None
            return self._prediction(new, _linear(self.estimates, new), se, type)
        terms = {}
        for place, label in enumerate(spec.term_labels, 1):
            own = spec.assign[kept] == place
            x = new.x[:, kept[own]]
            terms[label] = x @ coef[own], errors(x, root[own], [])
        for spline, x in xs:
            terms[spline.term.label] = (
                spline.effect(x),
                errors(new.x[:, :0], root[:0], [(spline, x)]),
            )
        return term_prediction(new, terms, se_fit)

    def glance(self) -> pd.DataFrame:
        kinds = self.knot_table["kind"]
        row = {
            "penalty": np.nan if self.penalty is None else self.penalty,
            "n_knots": int(self.knot_table["multiplicity"].sum()),
            "n_jumps": int((kinds == "jump").sum()),
            "n_kinks": int((kinds == "kink").sum()),
        }
        for name in ("amsc", "gdf", "gdf_se"):
            row[name] = np.nan if self.amsc_path is None else self.amsc_path[name].iloc[self.chosen]
        names = ("scale", "dispersion", "null_deviance", "deviance", "log_lik", "df_residual")
        return pd.DataFrame(
            [row | {name: getattr(self, name) for name in names} | {"nobs": self.n}]
        )

    def to_dict(self) -> dict[str, Any]:
        own = {"penalty": self.penalty, "knots": self.knot_table, "amsc_path": self.amsc_path}
        return super().to_dict() | to_plain(own | {"notes": (*self.notes, CONDITIONAL)})

    def _as_html(self, *tables: pd.DataFrame) -> str:
        glance, coefficients = tables
        parametric = coefficients.iloc[: self.model.x.shape[1]]
        return super()._as_html(glance, parametric, self.knot_table) + f"<p>{CONDITIONAL}</p>"

    def _summary_lines(self) -> list[str]:
        family, parametric = self.family, self.tidy().iloc[: self.model.x.shape[1]]
        explained = 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan
        lines = [
            f"Family: {family.name}",
            f"Link function: {family.link.name}",
            "",
            "Formula:",
            self.formula,
            "",
            "Parametric coefficients:",
            format_coefficients(parametric, "z" if family.has_known_scale else "t"),
            "",
            *self._knot_lines(),
            "",
            *self._selection_lines(),
            f"Deviance explained = {format_number(100 * explained, 3)}%  "
            f"Scale est. = {format_number(self.scale, 5)}  n = {self.n}",
            *format_dropped(self.n_dropped),
        ]
        if levels := self.response.levels:
            lines.append(f"The model is for the probability of {levels[1]!r}, not {levels[0]!r}.")
        return [*lines, CONDITIONAL]

    def _knot_lines(self) -> list[str]:
        table, labels = self.knot_table, self.df.index
        counts = {"df": self.df, "knots": self.df - 3}
        for kind in ("jump", "kink"):
            named = table["term"][table["kind"] == kind]
            counts[f"{kind}s"] = named.value_counts().reindex(labels, fill_value=0)
        lines = ["Spline terms:", format_table(labels, format_cells(pd.DataFrame(counts)))]
        title = "Knots (the size of a jump is its rise, and of a kink its change of slope):"
        if len(table) > _MOST_BREAKS_PRINTED:
            table = table[table["multiplicity"] >= 3].iloc[:_MOST_BREAKS_PRINTED]
            title = (
                f"{len(table)} jumps and kinks; knot_table has all {len(self.knot_table)} knots:"
            )
        if len(table):
            shown = table[["position", "multiplicity", "kind", "size", "std_error"]]
            cells = format_cells(shown, missing="") | format_cells(
                shown[["position"]], _digits(table)
            )
            lines += ["", title, format_table(table["term"], cells)]
        return lines

    def _selection_lines(self) -> list[str]:
        penalty = [] if self.penalty is None else [f"Penalty = {format_number(self.penalty)}"]
        if self.amsc_path is None:
            return penalty
        best = self.amsc_path.iloc[self.chosen]
        return [
            "  ".join([*penalty, f"AMSC = {format_number(best['amsc'], 6)}"])
            + f", the least of {len(self.amsc_path)} candidates",
            f"Generalised df = {format_number(best['gdf'])} "
            f"(Monte Carlo error {format_number(best['gdf_se'], 2)})",
        ]


def _linear(estimates: Estimates, new: NewRows) -> Floats:
    """The linear predictor without the offset."""
    linear = new.x @ np.nan_to_num(estimates.coef.to_numpy()[: new.x.shape[1]])
    for spline in estimates.splines:
        linear += spline.effect(spline.term.values(new.values))
    return linear


def _lengths(rows_of: Callable[[slice], Floats], n: int, width: int) -> Floats:
    """The length of each row of a matrix that is made a block at a time."""
    lengths = np.empty(n)
    for rows in row_blocks(n, width):
        lengths[rows] = np.linalg.norm(rows_of(rows), axis=1)
    return lengths


def _digits(table: pd.DataFrame) -> int:
    """Enough to place each knot between its neighbouring observations, as for years or dates."""
    gaps = (table["x_above"] - table["x_below"]).to_numpy()
    needed = np.log10(1 + table["position"].abs().max() / (gaps.mean() or np.inf))
    return int(np.clip(needed + 2, 4, 12))
