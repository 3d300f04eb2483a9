"""smooth_spline with each of its options."""

from typing import Any

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.harness import data_case, load_data


def awkward(name: str) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    size = {"even": 10_000, "large": 100_000}.get(name.split()[-1], 120)
    x = rng.uniform(0, 10, size)
    x = {
        "ties": x.round(0),
        "near-ties": x.round(1) + rng.normal(size=size) * 1e-7,
        "float32": x.astype(np.float32),
        "even": np.linspace(0, 10, size),
        "years": 2000 + x,
        "skewed": np.exp(x / 2) / 15,
    }.get(name.split()[-1], x)
    y = (np.sin(x) + rng.normal(size=size) / 3).astype(x.dtype)
    return pd.DataFrame({"x": x, "y": y, "w": rng.integers(0, 4, size)})


def spline(name: str, x: str, y: str, options: dict[str, Any]) -> Any:
    data = (awkward(name) if "made" in name or "awkward" in name else load_data(name)).dropna()
    weights = {"w": data[options["w"]]} if "w" in options else {}
    return rd.smooth_spline(data[x], data[y], **options | weights)


_OPTIONS: list[dict[str, Any]] = [
    {},
    {"spar": 0.8},
    {"lam": 1e-3},
    {"df": 6},
    {"cv": True},
    {"all_knots": True},
    {"nknots": 8},
    {"all_knots": (0, 0.2, 0.5, 0.7, 1)},
    {"penalty": 1.4, "df_offset": 1},
    {"search": "global"},
    {"control_spar": {"low": 0.4, "high": 1.2, "tol": 1e-6}},
]
_REAL = [
    ("ethanol", "E", "NOx"),
    ("cars", "speed", "dist"),
    ("MASS::mcycle", "times", "accel"),
    ("faithful", "eruptions", "waiting"),
    ("MASS::Boston", "lstat", "medv"),
]
_SHAPES: list[tuple[str, dict[str, Any]]] = [
    *((f"awkward {shape}", {}) for shape in ("ties", "near-ties", "float32", "years", "skewed")),
    ("awkward ties", {"w": "w"}),
    ("awkward ties", {"w": "w", "cv": True}),
    ("awkward unsorted", {"w": "w", "spar": 0.6}),
    ("awkward unsorted", {"w": "w"}),
    ("awkward unsorted", {"tol": 0.2}),
    ("made even", {}),
    ("made even", {"all_knots": True, "spar": 1.2}),
    ("made large", {}),
]
CASES = [
    *(data_case("spline", spline, *data, options) for data in _REAL for options in _OPTIONS),
    *(data_case("spline", spline, name, "x", "y", options) for name, options in _SHAPES),
    data_case("spline", spline, "airquality", "Temp", "Ozone", {"w": "Wind"}),
    data_case("spline", spline, "rock", "peri", "perm", {}),
]
