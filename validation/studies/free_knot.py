"""Free-knot GAMs and AMSC: errors against known truths, generalised df, and kyphosis."""

from collections.abc import Callable, Iterator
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
_MEANS: dict[str, Curve] = {"gaussian": np.asarray, "binomial": special.expit, "poisson": np.exp}
_FRESH = 20_000


def _stepped(x: Floats) -> Floats:
    return np.sin(4 * x) - 1 + 2.5 * (x > 0.5)


def _sample(curve: Curve, n: int, family: str, sd: float, rng: np.random.Generator) -> Any:
    x = rng.random(n)
    mean = _MEANS[family](curve(x))
    return {"x": x, "truth": mean, "y": _response(mean, family, sd, rng)}


def _response(mean: Floats, family: str, sd: float, rng: np.random.Generator) -> Floats:
    if family == "gaussian":
        return rng.normal(mean, sd)
    return 1.0 * (rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean))


def _error(fit: Any, data: Any) -> float:
    return float(np.mean((fit.predict(data, type="response") - data["truth"]) ** 2))


class _Study:
    """The small run has fewer samples and fewer perturbations, and bounds to suit."""

    def __init__(self, full: bool, n_jobs: int) -> None:
        self.full, self.n_jobs = full, n_jobs
        self.options: dict[str, Any] = {} if full else {"n_resamples": 6}

    def repeat(self, task: Callable[[np.random.Generator], Any], full: int, small: int) -> Floats:
        count = full if self.full else small
        options: dict[str, Any] = {"block_size": 1, "seed": 2010, "n_jobs": self.n_jobs}
        return np.array(run_blocks(lambda rng, _: task(rng), count, **options), dtype=float)

    def benchmark(self) -> Iterator[Figure]:
        def one(rng: np.random.Generator) -> list[float]:
            data, fresh = doppler_and_bumps(1000, rng), doppler_and_bumps(_FRESH, rng)
            fit = rd.free_knot_gam("y ~ s(x1) + s(x2)", data, rng=rng, **self.options)
            smooth = rd.gam('y ~ s(x1, bs="cr", k=150) + s(x2, bs="cr", k=150)', data)
            return [
                *(_error(each, rows) for each in (fit, smooth) for rows in (data, fresh)),
                fit.scale,
            ]

        ours, fresh, smooth, smooth_fresh, scale = self.repeat(one, 10, 2).mean(axis=0)
        name = "doppler + bumps, n = 1,000"
        yield Figure(
            f"{name}: MSE",
            ours,
            high=0.35 if self.full else 0.42,
            detail=f"gam, k = 150: {smooth:.3g}",
        )
        yield Figure(
            f"{name}: MSE on fresh x", fresh, high=smooth_fresh, detail="the bound is gam's"
        )
        yield Figure(f"{name}: estimate of the variance, 1", scale, 0.85, 1.2)

    def against_gam(self, smooth: str, counts: tuple[int, int], *design: Any) -> Any:
        """Errors on the data and on fresh x, ours and gam's, and whether we name a jump."""
        curve, n, family, sd = design

        def one(rng: np.random.Generator) -> list[float]:
            data, fresh = (_sample(curve, size, family, sd, rng) for size in (n, _FRESH))
            fit = rd.free_knot_gam("y ~ s(x)", data, family=family, rng=rng, **self.options)
            peer = rd.gam(f"y ~ {smooth}", data, family=family)
            errors = [_error(each, rows) for each in (fit, peer) for rows in (data, fresh)]
            return [*errors, (fit.knot_table["kind"] == "jump").any()]

        return self.repeat(one, *counts).mean(axis=0)

    def rough_truths(self) -> Iterator[Figure]:
        wide = 's(x, bs="cr", k=150)'
        for name, smooth, *design in (
            ("blocks", wide, blocks, 1000, "gaussian", 1),
            ("heavisine", wide, heavisine, 1000, "gaussian", 1),
            ("doppler", wide, doppler, 1000, "gaussian", 1),
            ("binomial, a jump", "s(x, k=20)", _stepped, 1000, "binomial", 0),
            ("poisson, a jump", "s(x, k=20)", _stepped, 1000, "poisson", 0),
        ):
            ours, fresh, peer, peer_fresh, _ = self.against_gam(smooth, (10, 2), *design)
            detail = f"gam {peer:.3g}; on fresh x {fresh:.3g}, gam {peer_fresh:.3g}"
            allowed = peer if self.full or design[2] != "binomial" else 2.5 * peer
            yield Figure(f"{name}, n = 1,000: MSE", ours, high=allowed, detail=detail)

    def smooth_truths(self) -> Iterator[Figure]:
        truths: dict[str, tuple[Curve, int, float]] = {
            "a line": (lambda x: 2 * x, 200, 1),
            "sin(2 pi x)": (lambda x: np.sin(2 * np.pi * x), 500, 0.3),
            "sin(2 pi x), nearly a cubic": (lambda x: np.sin(2 * np.pi * x), 200, 0.3),
            "a broad peak": (lambda x: x + 2 * np.exp(-30 * (x - 0.5) ** 2), 400, 0.3),
        }
        for name, (curve, n, sd) in truths.items():
            found = self.against_gam("s(x)", (100, 16), curve, n, "gaussian", sd)
            ratio, detail = found[0] / found[2], f"a false jump in {found[4]:.0%}"
            yield Figure(
                f"{name}, n = {n}: MSE over gam's", ratio, high=2 if self.full else 3, detail=detail
            )
            if name == "a line":
                yield Figure(
                    "a line: share with a false jump", found[4], high=0.1 if self.full else 0.2
                )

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
            data, costs = _sample(heavisine, 500, "gaussian", 1, rng), []
            for search in ("local", "evolutionary"):
                fit = rd.free_knot_gam("y ~ s(x)", data, penalty=8, scale=1, search=search, rng=rng)
                costs += [fit.deviance + 8 * fit.rank, _error(fit, data)]
            return costs

        local, local_error, evolved, error = self.repeat(one, 20, 3).mean(axis=0)
        detail = (
            f"local {local:.1f}, evolutionary {evolved:.1f}; MSE {local_error:.3g}, {error:.3g}"
        )
        yield Figure(
            "heavisine: (3.10), evolutionary over local", evolved / local, 0.99, 1.1, detail
        )


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    study = _Study(full, n_jobs)
    yield from study.benchmark()
    yield from study.rough_truths()
    yield from study.smooth_truths()
    yield from study.fixed_df()
    for family in _MEANS:
        yield from study.searched_df(family)
    yield from study.kyphosis()
    yield from study.searches()
