"""Least squares for one cubic, by a QR factorisation that is updated row by row.

The cubic is a0 + a1 t + a2 t^2 + a3 t^3, where t is the distance from an origin. The rotations are
those of Gentleman (1973), which need no square roots.
"""

from typing import NamedTuple

from pyrdiag.numerics.compiled import kernel_with
from pyrdiag.numerics.types import Floats

# Only other kernels call these, and leaving out Python's entry points shortens compilation.
# They make no arrays, so they need not count references to those that they are given (`_nrt`).
inner_kernel = kernel_with(
    no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath={"contract"}
)
# numba optimises a function again within each of its callers, unless it is pasted into them.
inlined = kernel_with(inline="always")


class CubicQR(NamedTuple):
    """Some rows' sum of squares at the coefficients a, as rss + (z - U a)' D (z - U a).

    D is diagonal, and U is upper triangular with ones on its diagonal.
    """

    origin: float
    rss: float
    d0: float
    d1: float
    d2: float
    d3: float
    u01: float
    u02: float
    u03: float
    u12: float
    u13: float
    u23: float
    z0: float
    z1: float
    z2: float
    z3: float


class CubicEstimate(NamedTuple):
    """The coefficients, and their covariances as far as the search needs them."""

    a0: float
    a1: float
    a2: float
    a3: float
    v00: float
    v01: float
    v02: float
    v03: float
    v11: float
    v12: float
    v13: float
    v22: float
    v23: float
    v33: float


# An array of floats with so many columns stores a factorisation in each row.
QR_WIDTH = len(CubicQR._fields)


@inner_kernel
def empty_qr(origin: float) -> CubicQR:
    """The factorisation of no rows."""
    return CubicQR(
        origin, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    )


@inner_kernel
def load_qr(table: Floats, i: int) -> CubicQR:
    return CubicQR(
        table[i, 0], table[i, 1], table[i, 2], table[i, 3],
        table[i, 4], table[i, 5], table[i, 6], table[i, 7],
        table[i, 8], table[i, 9], table[i, 10], table[i, 11],
        table[i, 12], table[i, 13], table[i, 14], table[i, 15],
    )  # fmt: skip


@inner_kernel
def store_qr(table: Floats, i: int, qr: CubicQR) -> None:
    for column in range(QR_WIDTH):
        table[i, column] = qr[column]


@inner_kernel
def _givens(diagonal: float, weight: float, pivot: float) -> tuple[float, float, float, float]:
    """The rotation that zeroes a new row's `pivot`.

    Returns the new diagonal, Gentleman's cosine and sine, and the weight that the row has left.
    """
    total = diagonal + weight * pivot * pivot
    if total == 0:
        return 0.0, 1.0, 0.0, weight
    inverse = 1 / total
    return total, diagonal * inverse, weight * pivot * inverse, weight * diagonal * inverse


@inner_kernel
def add_row(
    qr: CubicQR, weight: float, x0: float, x1: float, x2: float, x3: float, y: float
) -> CubicQR:
    """Rotate a row into each row of U in turn. What is left of y adds to the RSS."""
    origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3 = qr
    d0, cos, sin, weight = _givens(d0, weight, x0)
    u01, x1 = cos * u01 + sin * x1, x1 - x0 * u01
    u02, x2 = cos * u02 + sin * x2, x2 - x0 * u02
    u03, x3 = cos * u03 + sin * x3, x3 - x0 * u03
    z0, y = cos * z0 + sin * y, y - x0 * z0

    d1, cos, sin, weight = _givens(d1, weight, x1)
    u12, x2 = cos * u12 + sin * x2, x2 - x1 * u12
    u13, x3 = cos * u13 + sin * x3, x3 - x1 * u13
    z1, y = cos * z1 + sin * y, y - x1 * z1

    d2, cos, sin, weight = _givens(d2, weight, x2)
    u23, x3 = cos * u23 + sin * x3, x3 - x2 * u23
    z2, y = cos * z2 + sin * y, y - x2 * z2

    d3, cos, sin, weight = _givens(d3, weight, x3)
    z3, y = cos * z3 + sin * y, y - x3 * z3
    rss += weight * y * y
    return CubicQR(origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3)


@inner_kernel
def recentre(qr: CubicQR, origin: float) -> CubicQR:
    """The same rows about another origin: t^k becomes (t - h)^k, by the binomial theorem."""
    _, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3 = qr
    h = origin - qr.origin
    u03 -= h * (3 * u02 - h * (3 * u01 - h))
    u02 -= h * (2 * u01 - h)
    u13 -= 3 * h * (u12 - h)
    u01, u12, u23 = u01 - h, u12 - 2 * h, u23 - 3 * h
    return CubicQR(origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3)


@inner_kernel
def combine(qr: CubicQR, other: CubicQR) -> CubicQR:
    """The factorisation of both sets of rows, about the origin of the first."""
    other = recentre(other, qr.origin)
    qr = add_row(qr, other.d0, 1.0, other.u01, other.u02, other.u03, other.z0)
    qr = add_row(qr, other.d1, 0.0, 1.0, other.u12, other.u13, other.z1)
    qr = add_row(qr, other.d2, 0.0, 0.0, 1.0, other.u23, other.z2)
    qr = add_row(qr, other.d3, 0.0, 0.0, 0.0, 1.0, other.z3)
    origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3 = qr
    rss += other.rss
    return CubicQR(origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3)


@inner_kernel
def profile_out(qr: CubicQR, count: int) -> CubicQR:
    """Minimise over the `count` highest coefficients, so that the rows say nothing about them."""
    origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3 = qr
    for _ in range(count):
        # Rotate the last column of rows 2, 1 and 0 into row 3, which gains the entries u32 and u31.
        # The last coefficient can then fit row 3 exactly, so that row is dropped.
        d3, _, sin, d2 = _givens(d3, d2, u23)
        z3, z2 = z3 + sin * (z2 - u23 * z3), z2 - u23 * z3
        u32 = sin

        d3, cos, sin, d1 = _givens(d3, d1, u13)
        u32, u12 = cos * u32 + sin * u12, u12 - u13 * u32
        z3, z1 = cos * z3 + sin * z1, z1 - u13 * z3
        u31 = sin

        _, _, _, d0 = _givens(d3, d0, u03)
        u01, u02, z0 = u01 - u03 * u31, u02 - u03 * u32, z0 - u03 * z3
        # Move one place down the diagonal, so that the next coefficient is the last.
        d0, d1, d2, d3, z0, z1, z2, z3 = 0.0, d0, d1, d2, 0.0, z0, z1, z2
        u01, u02, u03, u12, u13, u23 = 0.0, 0.0, 0.0, u01, u02, u12
    for _ in range(count):
        # Move back up.
        d0, d1, d2, d3, z0, z1, z2, z3 = d1, d2, d3, 0.0, z1, z2, z3, 0.0
        u01, u02, u03, u12, u13, u23 = u12, u13, 0.0, u23, 0.0, 0.0
    return CubicQR(origin, rss, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3)


@inner_kernel
def profile_out_level(qr: CubicQR) -> CubicQR:
    """Minimise over a0. Only the first row of U holds it, so that row is dropped."""
    origin, rss, _, d1, d2, d3, _, _, _, u12, u13, u23, _, z1, z2, z3 = qr
    return CubicQR(origin, rss, 0.0, d1, d2, d3, 0.0, 0.0, 0.0, u12, u13, u23, 0.0, z1, z2, z3)


@inner_kernel
def solve(qr: CubicQR) -> CubicEstimate:
    """a = U^-1 z, whose covariance is U^-1 D^-1 U^-T."""
    _, _, d0, d1, d2, d3, u01, u02, u03, u12, u13, u23, z0, z1, z2, z3 = qr
    a2 = z2 - u23 * z3
    a1 = z1 - u12 * a2 - u13 * z3
    a0 = z0 - u01 * a1 - u02 * a2 - u03 * z3
    # The entries of U^-1, whose others are -u01, -u12 and -u23; and the variances of z.
    i02, i13 = u01 * u12 - u02, u12 * u23 - u13
    i03 = u02 * u23 - u01 * i13 - u03
    v0, v1, v2, v3 = 1 / d0, 1 / d1, 1 / d2, 1 / d3
    return CubicEstimate(
        a0=a0,
        a1=a1,
        a2=a2,
        a3=z3,
        v00=v0 + u01 * u01 * v1 + i02 * i02 * v2 + i03 * i03 * v3,
        v01=i03 * i13 * v3 - u01 * v1 - i02 * u12 * v2,
        v02=i02 * v2 - i03 * u23 * v3,
        v03=i03 * v3,
        v11=v1 + u12 * u12 * v2 + i13 * i13 * v3,
        v12=-u12 * v2 - i13 * u23 * v3,
        v13=i13 * v3,
        v22=v2 + u23 * u23 * v3,
        v23=-u23 * v3,
        v33=v3,
    )
