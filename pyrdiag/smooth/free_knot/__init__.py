"""Additive models of cubic splines whose knots are searched for, and may repeat."""

from pyrdiag.smooth.free_knot.fitting import free_knot_gam
from pyrdiag.smooth.free_knot.result import FreeKnotFit

__all__ = ["FreeKnotFit", "free_knot_gam"]
