"""The manual's lists match the code."""

import re
from pathlib import Path

from validation.doctests import NAMED

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_reference_lists_every_public_name():
    """The site makes a page for each of these names, and links the list to them."""
    rows = [line for line in page("reference.md").splitlines() if line.startswith("| `")]
    listed = set(re.findall(r"`([\w.]+)`", "\n".join(rows)))
    assert {name for name, item in NAMED.items() if callable(item)} - listed == set()


def test_each_difference_from_r_names_a_test_that_exists():
    files = [*ROOT.glob("tests/**/*.py"), *ROOT.glob("validation/tests/**/*.py")]
    code = "".join(path.read_text(encoding="utf-8") for path in files)
    named = re.findall(r"`(test_\w+)`", page("differences-from-r.md"))
    assert len(named) > 50
    assert [name for name in named if f"def {name}(" not in code] == []
