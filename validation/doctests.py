"""The public functions and classes, and the examples in their docstrings."""

import doctest
import inspect
from typing import Any

import pyrdiag as rd

NEED_R = {"r.Crosscheck", "r.crosscheck", "r.from_r"}
NAMED = {
    **{name: getattr(rd, name) for name in rd.__all__},
    **{f"r.{name}": getattr(rd.r, name) for name in rd.r.__all__},
    **{f"datasets.{name}": getattr(rd.datasets, name) for name in ("load", "names", "source")},
}
PUBLIC: dict[str, Any] = {
    name: item
    for name, item in NAMED.items()
    if callable(item) and not (inspect.isclass(item) and issubclass(item, Exception))
}

# Methods that only other parts of pyrdiag call. They are no part of the promised interface.
_INTERNAL_METHODS = {
    *("curve", "factored", "linearised", "paragraphs", "ranked_rows", "remarks", "shown_table"),
    *("wald_quantile", "weights_of_new_rows"),
}


def documented_methods(result_class: type) -> list[str]:
    """Its own methods and those that it inherits, but not those of pandas."""
    names = {
        name
        for base in result_class.__mro__
        if base.__module__.startswith("pyrdiag.")
        for name, member in vars(base).items()
        if inspect.isfunction(member) and not name.startswith("_")
    }
    return sorted(names - _INTERNAL_METHODS)


def failures_in(name: str) -> str:
    """What doctest reports for a function, or for a class and its methods."""
    report: list[str] = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(test, out=report.append)
    return "".join(report)
