"""Plots and the HTML page. matplotlib is loaded with the first plot."""

import pkgutil
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot"]


def plot(result: Any, **options: Any) -> "Figure":
    """The picture of a fit, test or table, as a matplotlib Figure."""
    from pyrdiag.report.canvas import render

    _register_plots()
    return render(result, **options)


@cache
def _register_plots() -> None:
    package = import_module("pyrdiag.report.plots")
    for module in pkgutil.iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")
