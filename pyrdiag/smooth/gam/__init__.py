"""Generalised additive models, as mgcv's `gam`."""

from pyrdiag.smooth.gam import tables
from pyrdiag.smooth.gam.fit import GamFit
from pyrdiag.smooth.gam.interface import gam

__all__ = ["GamFit", "gam", "tables"]
