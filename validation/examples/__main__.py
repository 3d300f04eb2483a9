"""The command line of the tool that the package's docstring describes."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl

from validation import examples
from validation.examples.running import ExampleError
from validation.examples.updating import stale_parts, update

ROOT = Path(__file__).resolve().parents[2]


def main(arguments: Sequence[str] | None = None, root: Path = ROOT) -> int:
    parser = argparse.ArgumentParser(
        "python -m validation.examples",
        description=examples.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("pages", nargs="*", help="paths, or their ends, such as methods/gam")
    parser.add_argument("--check", action="store_true", help="fail if any output is stale")
    options = parser.parse_args(arguments)
    pages = [*root.glob("README.md"), *sorted((root / "docs").rglob("*.md"))]
    chosen = []
    for name in options.pages:
        matches = [page for page in pages if page.match(f"{name.removesuffix('.md')}.md")]
        if len(matches) != 1:
            found = ", ".join(str(page.relative_to(root)) for page in matches) or "no page"
            parser.error(f"{name!r} must name one page, but it names {found}")
        chosen += matches
    mpl.use("agg")
    succeeded = [_process(page, root, options.check) for page in chosen or pages]
    if options.check and not all(succeeded):
        print("If the new output is right, write it with: make examples PAGES='...'")
    return 0 if all(succeeded) else 1


def _process(page: Path, root: Path, only_check: bool) -> bool:
    start, problems = time.monotonic(), []
    try:
        if only_check:
            problems = list(stale_parts(page, root))
        else:
            update(page, root)
    except ExampleError as error:
        problems = [str(error)]
    outcome = "FAILED" if problems else "ok"
    heading = f"{page.relative_to(root)}: {outcome} ({time.monotonic() - start:.1f} s)"
    print(heading, *problems, sep="\n", flush=True)
    return not problems


if __name__ == "__main__":
    sys.exit(main())
