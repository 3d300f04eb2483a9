"""The test functions of Donoho and Johnstone (1995), scaled to a standard deviation of 7."""

import numpy as np

from pyrdiag.numerics.types import Floats

PLACES = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81])
_HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005])
_STEPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])


def doppler(x: Floats) -> Floats:
    return 7 / 0.2889964 * np.sqrt(x * (1 - x)) * np.sin(2 * np.pi * 1.05 / (x + 0.05))


def bumps(x: Floats) -> Floats:
    return 7 / 0.6648405 * (1 + np.abs(x[:, None] - PLACES) / _WIDTHS) ** -4.0 @ _HEIGHTS


def blocks(x: Floats) -> Floats:
    return 7 / 1.914 * (x[:, None] > PLACES) @ _STEPS


def heavisine(x: Floats) -> Floats:
    return 7 / 2.970 * (4 * np.sin(4 * np.pi * x) - np.sign(x - 0.3) - np.sign(0.72 - x))


def doppler_and_bumps(n: int, rng: np.random.Generator) -> dict[str, Floats]:
    """The additive example of Miyata (2010), with its `truth`."""
    x1, x2 = rng.random((2, n))
    truth = doppler(x1) + bumps(x2)
    return {"x1": x1, "x2": x2, "truth": truth, "y": truth + rng.standard_normal(n)}
