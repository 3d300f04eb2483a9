"""The bridge to R. Only `crosscheck` and `from_r` need R itself."""

from pyrdiag.r.comparison import Crosscheck, crosscheck
from pyrdiag.r.export import to_r
from pyrdiag.r.importing import from_r

__all__ = ["Crosscheck", "crosscheck", "from_r", "to_r"]
