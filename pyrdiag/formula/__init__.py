"""R formulas: text to a syntax tree, to terms, to a design matrix. Nothing is run as Python."""

from pyrdiag.formula.design import DesignSpec, NewRows
from pyrdiag.formula.model import Inputs, Model, build_model
from pyrdiag.formula.parser import parse_expression, parse_formula
from pyrdiag.formula.syntax import Formula
from pyrdiag.formula.terms import SmoothTerm
from pyrdiag.formula.values import Factor, Logical, Matrix

__all__ = [
    "DesignSpec",
    "Factor",
    "Formula",
    "Inputs",
    "Logical",
    "Matrix",
    "Model",
    "NewRows",
    "SmoothTerm",
    "build_model",
    "parse_expression",
    "parse_formula",
]
