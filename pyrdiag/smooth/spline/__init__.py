"""The cubic smoothing spline, as R's `smooth.spline`."""

from pyrdiag.smooth.spline.fitting import smooth_spline
from pyrdiag.smooth.spline.result import SplineFit

__all__ = ["SplineFit", "smooth_spline"]
