"""Runs examples as a user would, and keeps what the user would see."""

import ast
import io
import os
import shlex
import subprocess
import sys
import textwrap
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import pyrdiag
from pyrdiag.r import session
from validation.examples.page import Example

_WIDTH = 100
_R_PROMPT = r"""
if (is_first) rm(list = ls(globalenv()), envir = globalenv())
grDevices::pdf(NULL)
show <- function(prefix, restart) function(condition) {
  if (!inherits(condition, "packageStartupMessage"))
    cat(prefix, trimws(conditionMessage(condition), "right"), "\n", sep = "")
  invokeRestart(restart)
}
printed <- utils::capture.output(withCallingHandlers(
  for (statement in parse(text = code, encoding = "UTF-8")) {
    result <- withVisible(eval(statement, globalenv()))
    if (result$visible) print(result$value)
  },
  warning = show("Warning: ", "muffleWarning"), message = show("", "muffleMessage")))
grDevices::graphics.off()
paste(printed, collapse = "\n")
"""


class ExampleError(Exception):
    """An example stopped with an error that its page does not expect, or the reverse."""


class Prompt:
    """The state that the examples of one page share."""

    def __init__(self, page: Path) -> None:
        self._page = page
        self._variables: dict[str, Any] = {"__name__": "__main__"}
        self._figures: list[Figure] = []
        self._has_used_r = False

    def run(self, example: Example) -> tuple[str, list[Figure]]:
        """The text that the example prints, and the figures that it makes."""
        runner = {"python": self._python, "r": self._r, "sh": self._shell}[example.language]
        screen, earlier = io.StringIO(), len(self._figures)
        # pandas would otherwise fit its tables to the terminal of whoever runs this.
        layout = pd.option_context("display.width", _WIDTH, "display.max_columns", 20)
        with redirect_stdout(screen), redirect_stderr(screen), warnings.catch_warnings(), layout:
            warnings.showwarning = lambda message, *_: _show(message)
            try:
                runner(example)
            except Exception as error:
                if example.mode != "fails":
                    raise ExampleError(f"{screen.getvalue()}{_worded(error)}") from error
                if not isinstance(error, subprocess.CalledProcessError):
                    _show(error)
            else:
                if example.mode == "fails":
                    raise ExampleError("It is marked 'fails', but it ran.")
        printed = "\n".join(line.rstrip() for line in screen.getvalue().splitlines())
        return printed.strip("\n"), self._figures[earlier:]

    def _python(self, example: Example) -> None:
        # The padding gives a traceback the line numbers of the page.
        for statement in ast.parse("\n" * example.line + example.code, self._page).body:
            if isinstance(statement, ast.Expr):
                code = compile(ast.Expression(statement.value), self._page, "eval")
                value = eval(code, self._variables)  # noqa: S307
                if not self._keep_figures(value) and value is not None:
                    print(repr(value))
            else:
                code = compile(ast.Module([statement], []), self._page, "exec")
                exec(code, self._variables)  # noqa: S102
            for value in self._variables.values():
                self._keep_figures(value)

    def _keep_figures(self, value: Any) -> bool:
        items = value if isinstance(value, tuple | list) else [value]
        figures = [item for item in items if isinstance(item, Figure)]
        self._figures += [figure for figure in figures if figure not in self._figures]
        return bool(figures)

    def _r(self, example: Example) -> None:
        is_first, self._has_used_r = not self._has_used_r, True
        print(session.run(_R_PROMPT, {"code": example.code, "is_first": is_first})[0])

    def _shell(self, example: Example) -> None:
        program = f'pyrdiag() {{ {shlex.quote(sys.executable)} -m pyrdiag "$@"; }}'
        settings = {"PYTHONPATH": str(Path(pyrdiag.__file__).parents[1]), "COLUMNS": str(_WIDTH)}
        for line in example.code.replace("\\\n", " ").splitlines():
            if line.startswith("pyrdiag "):
                done = subprocess.run(
                    ["bash", "-o", "pipefail", "-c", f"{program}; {line}"],
                    env=os.environ | settings,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    encoding="utf-8",
                    check=False,
                )
                print(done.stdout)
                if done.returncode:
                    raise subprocess.CalledProcessError(done.returncode, line)


def _worded(problem: Exception) -> str:
    return f"{type(problem).__name__}: {problem}"


def _show(problem: Exception) -> None:
    """A warning or an error as Python words it, without the file's name and the traceback."""
    for line in _worded(problem).splitlines():
        print(textwrap.fill(line, _WIDTH, break_on_hyphens=False))
