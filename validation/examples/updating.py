"""Brings a page's output up to date, or says where it is stale."""

import difflib
import os
import re
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.figure import Figure

from validation.examples import pictures
from validation.examples.comparing import same_output
from validation.examples.page import MODES, Example, examples_in, output_markdown
from validation.examples.running import ExampleError, Prompt

Outcome = tuple[Example, str, dict[Path, Figure]]


def update(page: Path, root: Path) -> None:
    text = page.read_text("utf-8")
    outcomes = _run(page, text, root)
    for example, printed, figures in reversed(outcomes):
        links = []
        kept_alt_texts = iter(example.alt_texts)
        for path, figure in figures.items():
            pictures.save(figure, path)
            alt = next(kept_alt_texts, "") or pictures.alt_text(figure)
            links.append((alt, Path(os.path.relpath(path, page.parent)).as_posix()))
        start, end = example.output_span
        text = text[:start] + output_markdown(printed, links) + text[end:]
    for path in _unused_pictures(page, root, outcomes):
        path.unlink()
    page.write_text(text, "utf-8")


def stale_parts(page: Path, root: Path) -> Iterator[str]:
    outcomes = _run(page, page.read_text("utf-8"), root)
    for example, printed, figures in outcomes:
        place = f"line {example.line}"
        if not same_output(example.printed, printed, words_only=example.mode == "varies"):
            old, new = example.printed.splitlines(), printed.splitlines()
            changes = difflib.unified_diff(old, new, "the page", "this run", n=1, lineterm="")
            yield "\n".join([f"{place}: the output is stale", *changes])
        if len(example.alt_texts) != len(figures):
            yield f"{place}: {len(figures)} figures are drawn and {len(example.alt_texts)} shown"
        for path, figure in figures.items():
            if not pictures.is_current(figure, path):
                yield f"{place}: {path.name} is stale"
    for path in _unused_pictures(page, root, outcomes):
        yield f"no example draws {path.name}"


def _run(page: Path, text: str, root: Path) -> list[Outcome]:
    prompt, outcomes, count = Prompt(page), [], 0
    with TemporaryDirectory() as scratch, chdir(scratch):
        for example in examples_in(text):
            if example.mode not in (None, *MODES):
                raise ExampleError(f"line {example.line}: {example.mode!r} is not one of {MODES}")
            try:
                printed, figures = prompt.run(example)
            except ExampleError as error:
                raise ExampleError(f"line {example.line}: {error}") from error
            if example.mode == "quiet":
                printed, figures = "", []
            files = {
                root / "docs" / "figures" / f"{_prefix(page, root)}-{number}.png": figure
                for number, figure in enumerate(figures, count + 1)
            }
            count += len(figures)
            outcomes.append((example, printed, files))
    return outcomes


def _prefix(page: Path, root: Path) -> str:
    """docs/methods/lm.md gives methods-lm."""
    return "-".join(page.relative_to(root).with_suffix("").parts).removeprefix("docs-").lower()


def _unused_pictures(page: Path, root: Path, outcomes: list[Outcome]) -> list[Path]:
    used = {path for _, _, figures in outcomes for path in figures}
    own = re.compile(rf"{re.escape(_prefix(page, root))}-\d+")
    files = (root / "docs" / "figures").glob("*.png")
    return [path for path in files if own.fullmatch(path.stem) and path not in used]
