"""Compiled passes over the rows of a banded design. In each row the columns ascend."""

from typing import Any

import numpy as np

from pyrdiag.numerics.compiled import fill_basis, kernel, kernel_with
from pyrdiag.numerics.types import Floats, Ints


@kernel
def spline_rows(knots: Floats, x: Floats, degree: int, first: Ints, values: Floats) -> None:
    """`bspline.local_basis`, for x within the boundary and distinct knots there."""
    for row in range(len(x)):
        # Bisection without a branch, which unsorted x would mispredict.
        interval, count = degree, len(knots) - 2 * degree - 1
        while count > 1:
            half = count >> 1
            interval += half * (knots[interval + half] <= x[row])
            count -= half
        first[row] = interval - degree
        if degree == 3:  # A constant lets the compiler unroll the usual case.
            fill_basis(knots, interval, x[row], 3, 0, values[row])
        else:
            fill_basis(knots, interval, x[row], degree, 0, values[row])


@kernel
def place_band(first: Ints, band: Floats, slot: int, start: int, columns: Any, values: Any) -> None:
    for row in range(len(first)):
        for place in range(band.shape[1]):
            columns[row, slot + place] = start + first[row] + place
            values[row, slot + place] = band[row, place]


@kernel
def upper_gram(columns: Any, values: Floats, weights: Floats, width: int) -> Floats:
    gram = np.zeros((width, width))
    for row in range(len(weights)):
        for a in range(values.shape[1]):
            target, weighted = gram[np.uint32(columns[row, a])], weights[row] * values[row, a]
            for b in range(np.uint32(a), np.uint32(values.shape[1])):
                target[np.uint32(columns[row, b])] += weighted * values[row, b]
    return gram


@kernel_with(fastmath={"reassoc", "contract"})
def row_quadratics(columns: Any, values: Floats, matrix: Floats) -> Floats:
    result = np.empty(len(values))
    for row in range(len(values)):
        total = 0.0
        for a in range(values.shape[1]):
            source = matrix[np.uint32(columns[row, a])]
            inner = source[columns[row, a]] * values[row, a] / 2
            for b in range(np.uint32(a)):
                inner += source[np.uint32(columns[row, b])] * values[row, b]
            total += inner * values[row, a]
        result[row] = 2 * total
    return result
