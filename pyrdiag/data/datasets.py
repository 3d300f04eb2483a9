"""Example data, exported from R by r_reference/export_datasets.R."""

from importlib.resources import files

import pandas as pd

from pyrdiag.errors import InputError, did_you_mean

_SAKUMA = "Sakuma, 'Statistical inference (3)', read from Am. J. Physiol. 212, 629 (1967)"
_SOURCES = {
    "airquality": "New York air quality, 1973. Chambers, Cleveland, Kleiner and Tukey (1983), "
    "Graphical Methods for Data Analysis; R package datasets.",
    "cars": "Speed and stopping distance. Ezekiel (1930), Methods of Correlation Analysis; "
    "R package datasets.",
    "clotting": "Clotting time of blood plasma. McCullagh and Nelder (1989), Generalized Linear "
    "Models; the example of R's glm.",
    "epil": "Seizures of 59 patients with epilepsy. Thall and Vail (1990), Biometrics 46; "
    "R package MASS.",
    "ethanol": "Exhaust of an ethanol engine. Brinkman (1981), SAE Transactions 90; "
    "R package lattice.",
    "hippuran": f"Hippuran counts per minute at a rat's head. Example 18 of {_SAKUMA}.",
    "hippuran_plasma": f"Hippuran counts per minute in plasma. Example 19 of {_SAKUMA}.",
    "kyphosis": "Children after spinal surgery. Chambers and Hastie (1992), Statistical Models "
    "in S; R package rpart.",
    "longley": "US economic series, 1947-1962. Longley (1967), JASA 62; R package datasets.",
    "mtcars": "Motor Trend road tests, 1974. Henderson and Velleman (1981), Biometrics 37; "
    "R package datasets.",
    "nile": "Annual flow of the Nile at Aswan, 1871-1970. Cobb (1978), Biometrika 65; "
    "R package datasets.",
    "rock": "Petroleum rock samples. BP Research, image analysis by Ronit Katz; "
    "R package datasets.",
    "trees": "Black cherry trees. Ryan, Joiner and Ryan (1976), The Minitab Student Handbook; "
    "R package datasets.",
    "whiteside": "Gas burnt in a house before and after insulation, recorded by Derek Whiteside. "
    "Hand et al. (1993), A Handbook of Small Data Sets; R package MASS.",
}
_FACTORS = {"kyphosis": ["Kyphosis"], "clotting": ["lot"]}


def names() -> list[str]:
    """The example data sets.

    Returns
    -------
    list of str
        The names that `load` takes.

    Notes
    -----
    In R, `data()`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> rd.datasets.names()[:3]
    ['airquality', 'cars', 'clotting']
    """
    return list(_SOURCES)


def source(name: str) -> str:
    """What a data set holds and where it comes from.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str

    Notes
    -----
    In R, the data set's help page.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> rd.datasets.source("longley")
    'US economic series, 1947-1962. Longley (1967), JASA 62; R package datasets.'
    """
    if not isinstance(name, str) or name not in _SOURCES:
        raise InputError(
            f"There is no example data set {name!r}. {did_you_mean(str(name), names())}"
        )
    return _SOURCES[name]


def load(name: str) -> pd.DataFrame:
    """A fresh copy of an example data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    DataFrame
        With its source in `attrs["source"]`.

    Notes
    -----
    In R, `data(name)`.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> rd.datasets.load("cars").head(2)
       speed  dist
    0      4     2
    1      4    10
    """
    credit = source(name)
    with (files("pyrdiag.data") / "examples" / f"{name}.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(
            file,
            dtype=dict.fromkeys(_FACTORS.get(name, []), "category"),
        )
    if "Unnamed: 0" in frame:
        frame = frame.set_index("Unnamed: 0").rename_axis(None)
    frame.attrs["source"] = credit
    return frame
