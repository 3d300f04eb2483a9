"""Every Python example and every `pyrdiag` command in the manual runs."""

import re
import shlex
from pathlib import Path

import pytest

from pyrdiag.cli import main
from pyrdiag.r import session

ROOT = Path(__file__).parents[3]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::pyrdiag.errors.PyrdiagWarning")


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    space = {}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), space)  # noqa: S102
    for code in blocks(page, "r"):
        session.run(f"{code}\nNULL")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("pyrdiag "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    links = re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
