"""Bootstrap tests of linearity: Takezawa and Tsujitani, with extensions."""

from pyrdiag.smooth.linearity.result import LinearityTest
from pyrdiag.smooth.linearity.testing import linearity_test

__all__ = ["LinearityTest", "linearity_test"]
