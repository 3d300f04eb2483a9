"""Nonlinear least squares and compartment models."""

from pyrdiag.nonlinear.comparison import ParameterComparison, compare_parameters
from pyrdiag.nonlinear.compartments import CompartmentFit, compare_compartments, compartment_fit
from pyrdiag.nonlinear.fit import NonlinearFit
from pyrdiag.nonlinear.nls import nls

__all__ = [
    "CompartmentFit",
    "NonlinearFit",
    "ParameterComparison",
    "compare_compartments",
    "compare_parameters",
    "compartment_fit",
    "nls",
]
