"""Free-knot GAMs and AMSC: errors on rough curves, generalised df, and kyphosis."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from pyrdiag.numerics.types import Floats
from validation.studies._signals import blocks, doppler, doppler_and_bumps, heavisine
from validation.targets import Figure

Curve = Callable[[Floats], Floats]
Draw = Callable[[int, np.random.Generator], Any]
_MEANS: dict[str, Curve] = {"gaussian": np.asarray, "binomial": special.expit, "poisson": np.exp}
_FRESH = 20_000


def _stepped(x: Floats) -> Floats:
    return np.sin(4 * x) - 1 + 2.5 * (x > 0.5)


def _sample(curve: Curve, family: str, n: int, rng: np.random.Generator) -> Any:
    x = rng.random(n)
    mean = _MEANS[family](curve(x))
    return {"x": x, "truth": mean, "y": _response(mean, family, 1, rng)}


def _response(mean: Floats, family: str, sd: float, rng: np.random.Generator) -> Floats:
    if family == "gaussian":
        return rng.normal(mean, sd)
    return 1.0 * (rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean))


def _error(fit: Any, data: Any) -> float:
    return float(np.mean((fit.predict(data, type="response") - data["truth"]) ** 2))


class _Study:
    """The small run has fewer samples, and bounds to suit."""

    def __init__(self, full: bool, n_jobs: int) -> None:
        self.full, self.n_jobs = full, n_jobs

    def repeat(self, task: Callable[[np.random.Generator], Any], full: int, small: int) -> Floats:
        count = full if self.full else small
        options: dict[str, Any] = {"block_size": 1, "seed": 2010, "n_jobs": self.n_jobs}
        return np.array(run_blocks(lambda rng, _: task(rng), count, **options), dtype=float)

    def errors(self, formulas: tuple[str, str], draw: Draw, family: str) -> Floats:
        """For each sample: our error on fresh x and on the data, and then gam's."""

        def one(rng: np.random.Generator) -> list[float]:
            data, fresh = draw(1000, rng), draw(_FRESH, rng)
            fit = rd.free_knot_gam(formulas[0], data, family=family, rng=rng)
            peer = rd.gam(formulas[1], data, family=family)
            return [_error(each, rows) for each in (fit, peer) for rows in (fresh, data)]

        return self.repeat(one, 40, 3)

    def rough_truths(self) -> Iterator[Figure]:
        wide, both = 's({}, bs="cr", k=150)', "y ~ {} + {}"
        formulas = both.format("s(x1)", "s(x2)"), both.format(*map(wide.format, ("x1", "x2")))
        errors = {"doppler + bumps": self.errors(formulas, doppler_and_bumps, "gaussian")}
        for name, curve, family in (
            ("blocks", blocks, "gaussian"),
            ("heavisine", heavisine, "gaussian"),
            ("doppler", doppler, "gaussian"),
            ("binomial, a jump", _stepped, "binomial"),
            ("poisson, a jump", _stepped, "poisson"),
        ):
            smooth = wide.format("x") if family == "gaussian" else "s(x, k=20)"
            draw = partial(_sample, curve, family)
            errors[name] = self.errors(("y ~ s(x)", f"y ~ {smooth}"), draw, family)
        for name, found in errors.items():
            fresh, ours, peer_fresh, peer = found.mean(axis=0)
            allowed = peer_fresh * (1 if self.full else 2)
            median, peer_median = np.median(found[:, [0, 2]], axis=0)
            detail = f"gam {peer_fresh:.3g}; medians {median:.3g}, gam {peer_median:.3g}"
            yield Figure(f"{name}: MSE on fresh x", fresh, high=allowed, detail=detail)
            most = 0.35 if self.full and name == "doppler + bumps" else math.inf
            yield Figure(f"{name}: MSE on the data", ours, high=most, detail=f"gam {peer:.3g}")

    def fixed_df(self) -> Iterator[Figure]:
        fit = rd.lm("mpg ~ wt + hp + factor(cyl)", rd.datasets.load("mtcars"))
        result = rd.amsc(fit, n_resamples=20_000 if self.full else 1000, rng=2010)
        margin, detail = 3 * result.gdf_se, f"Monte Carlo error {result.gdf_se:.2g}"
        yield Figure("generalised df of lm with p = 5", result.gdf, 5 - margin, 5 + margin, detail)

    def searched_df(self, family: str) -> Iterator[Figure]:
        """Directly, the df is the sum of cov(natural parameter, y) over fresh responses."""
        x = np.random.default_rng(0).random(400)
        eta = _stepped(x)
        mean, precision = _MEANS[family](eta), 0.3**-2 if family == "gaussian" else 1

        def one(rng: np.random.Generator) -> list[float]:
            y = _response(mean, family, 0.3, rng)
            fit = rd.free_knot_gam("y ~ s(x)", {"x": x, "y": y}, family=family, penalty=6)
            direct = precision * (fit.linear_predictors - eta) @ (y - mean)
            return [direct, rd.amsc(fit, n_resamples=4, rng=rng).gdf, fit.rank]

        found = self.repeat(one, 300, 25)
        direct, perturbed, rank = found.mean(axis=0)
        error = np.std(found[:, 0] - found[:, 1], ddof=1) / np.sqrt(len(found))
        detail = f"direct simulation {direct:.1f}, error {error:.1f}; {rank:.1f} coefficients"
        name = f"generalised df of a searched {family} fit"
        yield Figure(name, perturbed, direct - 3 * error, direct + 3 * error, detail)

    def kyphosis(self) -> Iterator[Figure]:
        data, formula = rd.datasets.load("kyphosis"), "Kyphosis ~ s(Age, df = 3:7) + Number + Start"
        count = 1000 if self.full else 81
        fit = rd.free_knot_gam(formula, data, family="binomial", n_resamples=count, rng=2010)
        for row in fit.amsc_path.itertuples():
            detail = f"generalised df {row.gdf:.2f} (error {row.gdf_se:.2f})"
            yield Figure(f"kyphosis: AMSC at df {row.df}", row.amsc, detail=detail)
        yield Figure("kyphosis: chosen df", fit.df.iloc[0], 3, 3)
        table = pd.crosstab(fit.fitted > 0.5, data["Kyphosis"]).to_numpy()
        wrong = np.abs(table - [[61, 8], [3, 9]]).sum()
        yield Figure(
            "kyphosis: departures from the table 61, 8; 3, 9", wrong, 0, 0, str(table.tolist())
        )

    def searches(self) -> Iterator[Figure]:
        def one(rng: np.random.Generator) -> list[float]:
            data, costs = _sample(heavisine, "gaussian", 500, rng), []
            for search in ("local", "evolutionary"):
                options = {"criterion": "paper", "penalty": 8, "scale": 1, "search": search}
                fit = rd.free_knot_gam("y ~ s(x)", data, rng=rng, **options)
                costs += [fit.deviance + 8 * fit.rank, _error(fit, data)]
            return costs

        local, local_error, evolved, error = self.repeat(one, 20, 3).mean(axis=0)
        detail = (
            f"local {local:.1f}, evolutionary {evolved:.1f}; MSE {local_error:.3g}, {error:.3g}"
        )
        yield Figure(
            "heavisine: the criterion, evolutionary over local", evolved / local, 0.99, 1.1, detail
        )


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    study = _Study(full, n_jobs)
    yield from study.rough_truths()
    yield from study.fixed_df()
    for family in _MEANS:
        yield from study.searched_df(family)
    yield from study.kyphosis()
    yield from study.searches()
