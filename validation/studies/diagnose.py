"""Does one fault pose as another? diagnose beside RESET and Breusch-Pagan."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from pyrdiag.numerics.runner import run_blocks
from validation.targets import Figure

FORMULA = "y ~ x1 + x2 + x3"
Change = Callable[[pd.DataFrame], Any]


def _level(d: pd.DataFrame) -> Any:
    return 20 + 2 * d.x1 + 2 * d.x2 + d.x3


def _bend(size: float) -> Change:
    return lambda d: _level(d) + size * (d.x1**2 - 1)


# The mean, the standard deviation, and the errors; then what is false alarm and what is power.
SCENARIOS: dict[str, tuple[Change, Change, str, list[str], list[str]]] = {
    "clean": (_level, lambda d: 1, "normal", ["any"], []),
    "sd grows with the mean": (
        _level,
        lambda d: (_level(d) / 20) ** 2,
        "normal",
        ["curved"],
        ["variance"],
    ),
    "sd grows with x1": (_level, lambda d: np.exp(0.6 * d.x1), "normal", ["curved"], ["variance"]),
    "sd grows slightly with x1": (
        _level,
        lambda d: np.exp(0.2 * d.x1),
        "normal",
        ["curved"],
        ["variance"],
    ),
    "sd least in the middle of x3": (
        _level,
        lambda d: 0.3 + abs(d.x3),
        "normal",
        ["curved"],
        ["variance"],
    ),
    "x1 slightly curved": (_bend(0.25), lambda d: 1, "normal", ["x2", "variance"], ["x1"]),
    "x1 strongly curved": (_bend(2), lambda d: 1, "normal", ["x2", "variance"], ["x1"]),
    "x1 wavy": (
        lambda d: _level(d) + 1.5 * np.sin(4 * d.x1),
        lambda d: 1,
        "normal",
        ["x2", "variance"],
        ["x1"],
    ),
    "heavy tails": (_level, lambda d: 1, "t", ["curved", "variance"], ["normality"]),
}
_WORDS = {
    "any": ("any finding", ("RESET", "BP")),
    "curved": ("any predictor curved", ("RESET",)),
    "x1": ("x1 curved", ("RESET",)),
    "x2": ("x2 curved", ("RESET of x2",)),
    "variance": ("variance", ("BP",)),
    "normality": ("normality", ()),
}


def sample(scenario: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """x2 is straight, and correlated 0.7 with x1."""
    mean, spread, errors, _, _ = SCENARIOS[scenario]
    x1, other, x3 = rng.normal(size=(3, n))
    data = pd.DataFrame({"x1": x1, "x2": 0.7 * x1 + math.sqrt(0.51) * other, "x3": x3})
    noise = rng.normal(size=n) if errors == "normal" else rng.standard_t(4, n)
    return data.assign(y=mean(data) + spread(data) * noise)


def flags(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, bool]:
    diagnosis = rd.diagnose(FORMULA, data, rng=rng)
    found, curved = {each.check for each in diagnosis.findings}, diagnosis.linearity["curved"]
    powers = rd.lm(f"{FORMULA} + I(x2^2) + I(x2^3)", data)
    return {
        "any": bool(found),
        "curved": curved.any(),
        "x1": curved["x1"],
        "x2": curved["x2"],
        "variance": "variance" in found,
        "normality": "normality" in found,
        "RESET": rd.resettest(diagnosis.fit).p_value < 0.05,
        "RESET of x2": rd.anova(diagnosis.fit, powers)["p_value"].iloc[1] < 0.05,
        "BP": rd.bptest(diagnosis.fit).p_value < 0.05,
    }


def rates(scenario: str, n: int, samples: int, n_jobs: int) -> pd.Series:
    def block(rng: np.random.Generator, count: int) -> list[dict[str, bool]]:
        return [flags(sample(scenario, n, rng), rng) for _ in range(count)]

    blocks = run_blocks(block, samples, block_size=10, seed=n, n_jobs=n_jobs, prefer="processes")
    return pd.DataFrame([trial for each in blocks for trial in each]).mean()


def run(full: bool, n_jobs: int) -> Iterator[Figure]:
    samples = 400 if full else 40
    most = 0.10 if full else 0.10 + 2 * math.sqrt(0.09 / samples)
    for n in (100, 500) if full else (100,):
        for scenario, (*_, false_alarms, powers) in SCENARIOS.items():
            found = rates(scenario, n, samples, n_jobs)
            for name in (*false_alarms, *powers):
                words, peers = _WORDS[name]
                detail = ", ".join(f"{peer} {found[peer]:.3f}" for peer in peers)
                kind, high = ("false alarm", most) if name in false_alarms else ("power", math.inf)
                yield Figure(
                    f"n = {n}, {scenario}: {words} ({kind})", found[name], high=high, detail=detail
                )
