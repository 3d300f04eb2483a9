"""The candidate models, and the choice among them by the adaptive model selection criterion."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyrdiag.errors import InputError
from pyrdiag.families.response import Response
from pyrdiag.models.free_knots.joint import JointFit, Knots, Problem
from pyrdiag.models.free_knots.noise import Noise
from pyrdiag.models.free_knots.perturbation import Perturbation, Refit, Resampling
from pyrdiag.models.free_knots.scoring import LocalScoring
from pyrdiag.models.free_knots.tables import (
    count_knots,
    count_positions,
)
from pyrdiag.numerics.types import Floats

MOST_CANDIDATES = 500
# Binomial draws come from a fit this generous, so that they show the features that the search
# only sometimes finds. Much of a search's cost lies in those.
_GENEROUS_PENALTY = 4.0


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every penalty with every set of `starts`, in which a free term has no inner knots yet.

    Simpler models come first. Without a free term the one penalty plays no part. `search_weights`
    multiply the problem's weights while knots are searched for, but not in the fit at those knots.
    The surcharge is `overdispersion` times the usual one.
    """

    problem: Problem
    starts: tuple[Knots, ...]
    penalties: tuple[float, ...]
    search: str
    criterion: str
    seed: int
    search_weights: Floats | None = None
    overdispersion: float = 1.0

    @classmethod
    def of(
        cls, problem: Problem, penalties: Sequence[float], search: str, criterion: str, seed: int
    ) -> "Candidates":
        tables = [
            [term.table(inner) for inner in term.choices or (np.empty(0),)]
            for term in problem.terms
        ]
        count = np.prod([float(len(each)) for each in (penalties, *tables)])
        if count > MOST_CANDIDATES:
            raise InputError(
                f"The values of penalty and df make {count:,.0f} candidate models; the limit is "
                f"{MOST_CANDIDATES}. Give fewer."
            )
        ordered = tuple(sorted(set(penalties), reverse=True))
        candidates = cls(
            problem, tuple(itertools.product(*tables)), ordered, search, criterion, seed
        )
        if (size := problem.size(candidates.starts[-1])) >= len(problem.rows):
            raise InputError(
                f"The model has at least {size} coefficients, but only {len(problem.rows)} rows "
                "to fit them. Each s() takes 3 or more; use fewer terms."
            )
        return candidates

    def __len__(self) -> int:
        return len(self.starts) * len(self.penalties)

    def only(self, place: int) -> "Candidates":
        start, penalty = divmod(place, len(self.penalties))
        return replace(self, starts=(self.starts[start],), penalties=(self.penalties[penalty],))

    @property
    def surcharge(self) -> float:
        """What a jump costs beyond its coefficients, in units of the scale.

        The largest gain that noise offers to a step grows as twice the log of its possible places.
        """
        places = sum(len(term.sites) for term in self.problem.terms if term.is_free)
        if not places or self.criterion == "paper":
            return 0.0
        return self.overdispersion * 2 * (math.log(places) - 1)

    def allowing_for(self, noise: Noise) -> "Candidates":
        is_apart = noise.weights_the_search_apart
        extra = noise.search_weights / noise.outlier_weights if is_apart else None
        return replace(self, problem=self.problem.reweighted(noise.weights), search_weights=extra)

    def fits(
        self, y: Floats, scale: float, generator: np.random.Generator | None = None
    ) -> list[JointFit]:
        """Every candidate's fit to y, which is on the problem's rows."""
        if self.search_weights is not None:
            problem = self.problem.reweighted(self.search_weights)
            found = replace(self, problem=problem, search_weights=None).fits(y, scale, generator)
            return [LocalScoring(self.problem, y).fit(fit.knots) for fit in found]
        return [
            fit
            for start in self.starts
            for fit in self._scoring(y, scale, generator).path(start, self.penalties, scale)
        ]

    def _scoring(
        self, y: Floats, scale: float, generator: np.random.Generator | None
    ) -> LocalScoring:
        if self.search != "evolutionary":
            generator = None
        elif generator is None:
            generator = np.random.default_rng(self.seed)
        return LocalScoring(self.problem, y, generator, self.surcharge * scale)

    def refit(self, scale: float, perturbation: Perturbation) -> Refit:
        """The whole search again, with knots priced by the noise of a perturbed response."""
        noise = scale * perturbation.noise_ratio
        return lambda y, generator: [fit.mu for fit in self.fits(y, noise, generator)]

    def perturbation(
        self, response: Response, mu: Floats, scale: float, resampling: Resampling
    ) -> Perturbation:
        """On the problem's rows; `response` has all rows, and `mu` is a fit to it."""
        problem, rows = self.problem, self.problem.rows
        used = Response(response.y[rows], response.weights[rows], response.trials[rows])
        if not problem.family.perturbs_about_the_data and problem.has_free_terms:
            scoring = LocalScoring(problem, used.y, None, self.surcharge)
            mu = scoring.path(self.starts[-1], [_GENEROUS_PENALTY], 1.0)[0].mu
        return Perturbation(problem.family, used, mu, scale, resampling)

    def least_aic(self, fits: Sequence[JointFit], scale: float) -> JointFit:
        return min(fits, key=lambda fit: fit.deviance / scale + 2 * self.problem.size(fit.knots))

    def amsc_path(
        self, fits: Sequence[JointFit], perturbation: Perturbation, n_jobs: int | None
    ) -> pd.DataFrame:
        refit = self.refit(perturbation.scale, perturbation)
        gdf, error = perturbation.degrees_of_freedom(refit, n_jobs)
        log_lik = np.array([perturbation.log_lik(fit.mu) for fit in fits])
        columns: dict[str, Sequence[float]] = {}
        if self.problem.has_free_terms:
            columns["penalty"] = self.penalties * len(self.starts)
        chosen = [(j, term) for j, term in enumerate(self.problem.terms) if len(term.choices) > 1]
        for j, term in chosen:
            name = "df" if len(chosen) == 1 else f"df {term.label}"
            columns[name] = [3 + count_positions(fit.knots[j]) for fit in fits]
        columns["n_knots"] = [sum(map(count_knots, fit.knots)) for fit in fits]
        measures = {"log_lik": log_lik, "gdf": gdf, "gdf_se": error, "amsc": gdf - log_lik}
        return pd.DataFrame({**columns, **measures})
