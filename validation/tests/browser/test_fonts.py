"""Needs a Japanese font, such as Debian's fonts-ipafont-gothic."""

import io

import pytest

import pyrdiag as rd


@pytest.mark.filterwarnings("error:Glyph .* missing")
def test_japanese_labels_have_their_glyphs():
    cars = rd.datasets.load("cars")
    figure = rd.plot(rd.smooth_spline(cars["speed"].rename("速度"), cars["dist"]))
    figure.savefig(io.BytesIO(), format="png")
    assert len(figure.axes[0].xaxis.label.get_fontfamily()) == 2
