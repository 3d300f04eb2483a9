"""A recipe says how R computes a result, and which of its numbers must agree how closely."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pyrdiag.errors import InputError
from pyrdiag.r.code import RCall


@dataclass(frozen=True, eq=False)
class Quantity:
    """Our side of one comparison: numbers of any shape, or a list of texts.

    The error is the largest |ours - R's| / max(|R's|, floor). The floor, a number or an array,
    is for values that may be zero but for rounding. With `absolute` nothing divides the error.
    With `at_least` only a shortfall from R's value is an error.
    """

    value: Any
    tolerance: float = 0.0
    floor: Any = 0.0
    absolute: bool = False
    at_least: bool = False

    @classmethod
    def of_vector(cls, value: Any, tolerance: float, floor: float = 0.0) -> "Quantity":
        """For fitted values and the like, whose error is relative to the largest of them."""
        sizes = np.abs(np.asarray(value, dtype=float))
        return cls(value, tolerance, np.max(sizes, where=np.isfinite(sizes), initial=floor))


@dataclass(frozen=True, eq=False)
class Recipe:
    """`call` is what an R user would type; its value becomes `result`.

    `numbers` turns `result` into a named list that has an entry for each of `quantities`,
    and perhaps `notes` of R's own.
    `scripts` are the files in r_reference/ that define the functions which the two calls use.
    `show` is the line that prints `result`; `notes` say what is not compared, and why.
    """

    call: RCall
    numbers: RCall
    scripts: tuple[str, ...]
    quantities: Mapping[str, Quantity]
    show: str = "print(result)"
    notes: tuple[str, ...] = ()


Builder = Callable[[Any], Recipe]
_BUILDERS: dict[str, dict[type, Builder]] = {}


def recipe(*functions: str, of: type = object) -> Callable[[Builder], Builder]:
    """Register the recipe for results of these public functions.

    A generic function such as `anova` has one for each class `of` the fit that it was given;
    that fit is the first argument of its call, or the first of a tuple there.
    """

    def register(builder: Builder) -> Builder:
        for function in functions:
            _BUILDERS.setdefault(function, {})[of] = builder
        return builder

    return register


@cache
def builders() -> Mapping[str, Mapping[type, Builder]]:
    package = import_module("pyrdiag.r.recipes")
    for module in pkgutil.iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")
    return _BUILDERS


def recipe_for(result: Any) -> Recipe:
    call = vars(result).get("call") if hasattr(result, "__dict__") else None
    if call is not None and getattr(call, "function", None) in builders():
        choices = builders()[call.function]
        first = next(iter(call.arguments.values()), None)
        subject = first[0] if isinstance(first, tuple) and first else first
        for kind in type(subject).__mro__:
            if kind in choices:
                return choices[kind](result)
    raise InputError(
        f"A {type(result).__name__} has no counterpart in R. Pass a result of pyrdiag as it was "
        "returned, not a part or a copy of it."
    )


def script_text(name: str) -> str:
    """A file of r_reference/, which lies inside an installed package and beside a checkout's."""
    package = Path(__file__).parents[1]
    folder = package if (package / "r_reference").is_dir() else package.parent
    return (folder / "r_reference" / name).read_text(encoding="utf-8")
