"""Ridge regression, as `MASS::lm.ridge`, with Takeuchi's measures of influence."""

from pyrdiag.linear.ridge.fit import RidgeFit, ridge
from pyrdiag.linear.ridge.path import RidgePath, ridge_path

__all__ = ["RidgeFit", "RidgePath", "ridge", "ridge_path"]
