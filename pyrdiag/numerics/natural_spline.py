"""Natural splines of any penalty order, as a polynomial part and a part with penalty a'a."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pyrdiag.numerics import bspline
from pyrdiag.numerics.least_squares import row_blocks
from pyrdiag.numerics.types import Floats


@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """A spline of degree 2 order - 1 on `breaks`, without its constant.

    Of its len(breaks) - 1 columns the first order - 1 are polynomials. The others' derivatives of
    that order are orthonormal on x scaled to [0, 1]. `knots` are on that scale, and `coef` turns
    their B-splines into the columns.
    """

    breaks: Floats
    order: int
    knots: Floats
    coef: Floats

    def columns(self, x: Floats) -> Floats:
        """Beyond the boundary each column continues as a polynomial of degree order - 1."""
        scaled = (x - self.breaks[0]) / (self.breaks[-1] - self.breaks[0])
        inside, degree = np.clip(scaled, 0.0, 1.0), 2 * self.order - 1
        columns = np.empty((len(x), self.coef.shape[1]))
        for rows in row_blocks(*columns.shape):
            columns[rows] = bspline.design_matrix(self.knots, inside[rows], degree) @ self.coef
        if len(outside := np.flatnonzero(inside != scaled)):
            for deriv in range(1, self.order):
                reach = (scaled - inside)[outside, None] ** deriv / math.factorial(deriv)
                basis = bspline.design_matrix(self.knots, inside[outside], degree, deriv)
                columns[outside] += reach * (basis @ self.coef)
        return columns


def natural_spline(x: Floats, breaks: Floats, order: int) -> tuple[NaturalSpline, Floats]:
    """The basis and its columns at x, where they are orthogonal and add up to zero.

    The penalised columns come smoothest first. They are built by integration, never by inverting
    a penalty matrix, so near ties among the breaks cost no digits.
    """
    scaled = (breaks - breaks[0]) / (breaks[-1] - breaks[0])
    coef = _unit_derivatives(scaled, order)
    for degree in range(order, 2 * order):
        knots = bspline.clamped_knots(scaled, degree)
        widths = (knots[degree + 1 : -1] - knots[1 : -degree - 1]) / degree
        integral = np.zeros((len(coef) + 1, coef.shape[1] + 1))
        integral[:, 0] = 1.0
        np.cumsum(coef * widths[:, None], axis=0, out=integral[1:, 1:])
        coef = integral
    spline = NaturalSpline(breaks, order, knots, coef)
    raw = spline.columns(x)
    polynomials, triangle = np.linalg.qr(raw[:, :order])
    overlap = polynomials.T @ raw[:, order:]
    rough = raw[:, order:] - polynomials @ overlap
    turn = np.linalg.eigh(rough.T @ rough)[1][:, ::-1]
    inverse = np.linalg.inv(triangle)
    change = linalg.block_diag(inverse, turn)
    change[:order, order:] = -inverse @ overlap @ turn
    return replace(spline, coef=coef @ change[:, 1:]), raw @ change[:, 1:]


def _unit_derivatives(breaks: Floats, order: int) -> Floats:
    """B-spline coefficients of orthonormal splines of degree order - 1 that vanish at the ends."""
    degree, size = order - 1, len(breaks) - order
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(breaks)[:, None] / 2
    places = (breaks[:-1, None] + half * (1 + nodes)).ravel()
    basis = bspline.design_matrix(bspline.clamped_knots(breaks, degree), places, degree)
    basis = basis[:, degree : degree + size] * np.sqrt(half * weights).reshape(-1, 1)
    coef = np.zeros((size + 2 * degree, size))
    coef[degree : degree + size] = np.linalg.inv(np.linalg.cholesky(basis.T @ basis).T)
    return coef
