"""Figures as small PNG files.

Pixels differ between versions of matplotlib. So each file carries its figure's labels and the
range of its data, and the check compares those.
"""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from validation.examples.comparing import same_output

_DOTS_PER_INCH = 110
_COLOURS = 128


def alt_text(figure: Figure) -> str:
    """A first description, from the titles and the labels of the axes."""
    panels = []
    for axes in figure.axes:
        title = axes.get_title("left") or axes.get_title()
        labels = " against ".join(filter(None, [axes.get_ylabel(), axes.get_xlabel()]))
        panels.append(": ".join(filter(None, [title, labels])))
    text = "; ".join(dict.fromkeys(filter(None, panels)))
    return " ".join(text.replace("[", "(").replace("]", ")").split())


def is_current(figure: Figure, path: Path) -> bool:
    if not path.exists():
        return False
    with Image.open(path) as saved:
        return same_output(saved.info.get("Description", ""), _description(figure))


def save(figure: Figure, path: Path) -> None:
    """Writes the file, unless it already holds this picture."""
    details = PngInfo()
    details.add_text("Description", _description(figure))
    drawn, small = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=_DOTS_PER_INCH)
    picture = Image.open(drawn).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    picture.save(small, "png", optimize=True, pnginfo=details)
    if not path.exists() or path.read_bytes() != small.getvalue():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(small.getvalue())


def _description(figure: Figure) -> str:
    limits = [limit for axes in figure.axes for limit in axes.dataLim.extents]
    return " ".join([alt_text(figure), *(f"{limit:.2e}" for limit in limits)])
