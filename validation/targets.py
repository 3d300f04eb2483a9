"""A measured figure beside its target, as studies and benchmarks report them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A figure is met if it lies from `low` to `high`. With neither it is only reported."""

    name: str
    value: float
    low: float = -math.inf
    high: float = math.inf
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.low <= self.value <= self.high

    def __str__(self) -> str:
        ends = [
            f"{s} {x:.4g}" for s, x in ((">=", self.low), ("<=", self.high)) if math.isfinite(x)
        ]
        verdict = f"{'met' if self.met else 'MISSED'} ({', '.join(ends)})" if ends else ""
        return f"  {self.name:66} {self.value:10.4g}  {verdict}  {self.detail}".rstrip()


def report(title: str, figures: Iterable[Figure]) -> list[Figure]:
    """Print figures as they come."""
    print(title, flush=True)
    printed = []
    for figure in figures:
        print(figure, flush=True)
        printed.append(figure)
    return printed
