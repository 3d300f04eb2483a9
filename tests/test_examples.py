"""The tool that writes the output of the manual's examples, and its check."""

import pytest

from validation.examples.__main__ import main
from validation.examples.comparing import same_output

PAGE = """# A page

```python
import warnings
from matplotlib.figure import Figure

slope = 3.932
print("slope", slope)
warnings.warn("few rows")
```

Text between.

```python
slope * 2
figure = Figure()
_ = figure.add_subplot(xlabel="speed", ylabel="dist").plot([0, 1], [0, slope])
```

The end.
"""


@pytest.fixture
def page(tmp_path):
    (tmp_path / "docs" / "methods").mkdir(parents=True)
    path = tmp_path / "docs" / "methods" / "line.md"
    path.write_text(PAGE)
    return path


def run(page, *arguments):
    return main(["line", *arguments], page.parents[2])


def edit(page, old, new):
    assert old in page.read_text()
    page.write_text(page.read_text().replace(old, new))


def test_output_warnings_and_figures_are_written_beneath_their_blocks(page):
    assert run(page) == 0
    first = "```output\nslope 3.932\nUserWarning: few rows\n```\n\nText between."
    second = (
        "```output\n7.864\n```\n\n![dist against speed](../figures/methods-line-1.png)\n\nThe end."
    )
    assert page.read_text() == PAGE.replace("Text between.", first).replace("The end.", second)


def test_a_second_run_changes_nothing_and_keeps_a_better_alt_text(page):
    run(page)
    edit(page, "dist against speed", "A rising line")
    picture = page.parents[1] / "figures" / "methods-line-1.png"
    before = page.read_text(), picture.stat().st_mtime_ns
    assert run(page) == run(page, "--check") == 0
    assert (page.read_text(), picture.stat().st_mtime_ns) == before


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("slope = 3.932", "slope = 3.935", "the output is stale"),
        ('warn("few rows")', 'warn("no rows")', "the output is stale"),
        ("[0, slope]", "[0, -slope]", "methods-line-1.png is stale"),
        ("![dist against speed](../figures/methods-line-1.png)", "", "1 figures are drawn and 0"),
        ("slope * 2", "slope / 0", "ZeroDivisionError"),
        ("Text between.", "<!-- example: fails -->", "marked 'fails', but it ran"),
        ("Text between.", "<!-- example: silent -->", "'silent' is not one of"),
    ],
)
def test_the_check_fails_and_writes_nothing(page, capsys, old, new, complaint):
    run(page)
    edit(page, old, new)
    before = page.read_text()
    assert run(page, "--check") == 1
    assert complaint in capsys.readouterr().out
    assert page.read_text() == before


def test_a_quiet_example_loses_its_output_and_its_picture(page):
    run(page)
    edit(page, "Text between.", "<!-- example: quiet -->")
    assert run(page) == 0
    assert "7.864" not in page.read_text()
    assert list(page.parents[1].rglob("*.png")) == []


def test_a_command_that_fails_shows_its_message_only_where_that_is_expected(page):
    block = '```sh\nmake nothing\npyrdiag fit cars "dist ~ sped" | cat\n```\n'
    page.write_text(block)
    assert run(page) == 1
    page.write_text(f"<!-- example: fails -->\n{block}")
    assert run(page) == 0
    assert "```output\npyrdiag: error: " in page.read_text()


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("t  3.932", "t 3.933", True),
        ("0.41340416512", "0.41340416021", True),
        ("error 1e-15", "error 3.2e-16", True),
        ("error 0", "error -2e-16", True),
        ("(R 4.2.2, MASS 7.3.58.2)", "(R 4.5.0, MASS 7.3.65)", True),
        ("t 3.932", "t 3.934", False),
        ("t 3.932", "t -3.932", False),
        ("p = 0.04", "p = 0.05", False),
        ("p = 0.5", "p = 0.54", False),
        ("p = 2e-08", "p = 2e-09", False),
        ("111 rows", "112 rows", False),
        ("x1 2.5", "x2 2.5", False),
        ("passed", "FAILED", False),
        ("1.5 2.5", "1.5", False),
    ],
)
def test_printouts_are_compared_to_their_printed_precision(old, new, is_same):
    assert same_output(old, new) is is_same
