"""Power-weighted smoothing splines: an additive mean, and a variance that is a power of it."""

from pyrdiag.smooth.pwss.fitting import pwss
from pyrdiag.smooth.pwss.result import PwssFit

__all__ = ["PwssFit", "pwss"]
