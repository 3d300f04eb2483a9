"""Regression diagnostics in native Python, validated against R."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": "InputError ConvergenceError PyrdiagWarning RUnavailableError",
    "data.read": "read_data",
    "linear.lm": "lm",
    "linear.anova": "anova",
    "linear.glm": "glm",
    "linear.influence": "influence",
    "linear.ridge": "ridge ridge_path",
    "linear.residual_tests": (
        "dwtest bptest gqtest resettest raintest harvtest bgtest shapiro_test"
    ),
    "linear.vif": "vif",
    "linear.boxcox": "boxcox",
    "smooth.spline": "smooth_spline",
    "smooth.linearity": "linearity_test",
    "smooth.gam": "gam",
    "smooth.pwss": "pwss",
    "smooth.free_knot": "free_knot_gam",
    "smooth.amsc": "amsc",
    "nonlinear": "nls compartment_fit compare_parameters compare_compartments",
    "classical": (
        "t_test var_test wilcox_test friedman_test cor_test power_t_test tukey_hsd "
        "median_ci fieller_ci"
    ),
    "diagnosis": "diagnose by_group",
    "report": "plot",
    "publishing": "write_html",
}


def __getattr__(name: str) -> Any:
    if name in ("r", "datasets"):
        return import_module("pyrdiag.r" if name == "r" else "pyrdiag.data.datasets")
    for module, names in _EXPORTS.items():
        if name in names.split():
            return getattr(import_module(f"pyrdiag.{module}"), name)
    raise AttributeError(f"module 'pyrdiag' has no attribute {name!r}")
