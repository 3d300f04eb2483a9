"""The examples in a Markdown page, and the output that stands beneath them."""

import re
from dataclasses import dataclass

MODES = ("quiet", "fails", "varies")
_PICTURE = r"!\[(?P<alt>.*)\]\((?:[\w./]*/)?figures/[\w-]+-\d+\.png\)"
# Any fence is matched, so that a closing fence is never taken for an opening one.
_BLOCK = re.compile(
    r"(?P<source>(?:^<!-- example: (?P<mode>.*?) -->\n+)?"
    r"^```(?P<language>\w*)\n(?P<code>(?s:.*?))^```$)"
    r"(?:\n+```output\n(?P<printed>(?s:.*?))^```$)?"
    rf"(?P<pictures>(?:\n+{_PICTURE}$)*)",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Example:
    """A block of code. `printed` and `alt_texts` are what the page now shows beneath it."""

    language: str
    code: str
    mode: str | None
    line: int
    printed: str
    alt_texts: list[str]
    output_span: tuple[int, int]


def examples_in(text: str) -> list[Example]:
    return [
        Example(
            language=block["language"],
            code=block["code"],
            mode=block["mode"],
            line=text.count("\n", 0, block.start("code")),
            printed=(block["printed"] or "").rstrip("\n"),
            alt_texts=re.findall(_PICTURE, block["pictures"]),
            output_span=(block.end("source"), block.end()),
        )
        for block in _BLOCK.finditer(text)
        if block["language"] in ("python", "r", "sh")
    ]


def output_markdown(printed: str, pictures: list[tuple[str, str]]) -> str:
    """What follows an example's closing fence. A picture is its alt text and its path."""
    parts = [f"```output\n{printed}\n```"] if printed else []
    parts += [f"![{alt}]({path})" for alt, path in pictures]
    return "".join(f"\n\n{part}" for part in parts)
