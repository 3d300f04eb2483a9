"""A Sphinx extension that gives each public name a page, made from its docstring, and links it."""

import inspect
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import desc, desc_signature, pending_xref
from sphinx.application import Sphinx

from validation.doctests import NAMED, documented_methods

_INDEX = """\
Functions and classes
=====================

Each page is made from a docstring. The :doc:`reference </reference>` groups them by subject.

.. toctree::
   :maxdepth: 1

"""


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("doctree-read", link_names)
    app.connect("doctree-read", keep_first_signature)
    return {"parallel_read_safe": True}


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    names = sorted((name for name in NAMED if callable(NAMED[name])), key=_functions_first)
    for name in names:
        (folder / f"{_file_name(name)}.rst").write_text(_page(name), "utf-8")
    entries = "".join(f"   {_file_name(name)}\n" for name in names)
    (folder / "index.rst").write_text(_INDEX + entries, "utf-8")


def _functions_first(name: str) -> tuple[bool, str]:
    return inspect.isclass(NAMED[name]), name.lower()


def _file_name(name: str) -> str:
    """Some file systems would take boxcox and BoxCox for one name."""
    return f"class-{name}" if inspect.isclass(NAMED[name]) else name


def _page(name: str) -> str:
    item = NAMED[name]
    module, _, short_name = f"pyrdiag.{name}".rpartition(".")
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(item):
        return "\n".join([*lines, f".. autofunction:: {short_name}", ""])
    if issubclass(item, Exception):
        return "\n".join([*lines, f".. autoexception:: {short_name}", "   :show-inheritance:", ""])
    lines += [f".. autoclass:: {short_name}", ""]
    if bases := [f"`{base.__name__}`" for base in item.__mro__[1:] if base.__name__ in NAMED]:
        lines += [f"   It also has the attributes of {' and '.join(bases)}.", ""]
    lines += [f"   .. automethod:: {method}\n" for method in documented_methods(item)]
    return "\n".join(lines)


def hide_constructor(app: Sphinx, kind: str, *details: Any) -> tuple[str, None] | None:
    """Results are made by functions, and never by calling their class."""
    return ("", None) if kind == "class" else None


def keep_first_signature(app: Sphinx, doctree: nodes.document) -> None:
    """A generic function such as `anova` would repeat its signature for each kind of fit."""
    for entry in doctree.findall(desc):
        for repeat in [child for child in entry if isinstance(child, desc_signature)][1:]:
            entry.remove(repeat)


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Links `rd.lm` and `LinearFit`. A bare `lm` may be R's, except in the reference's lists."""
    # The types of parameters and of results are in italics.
    for code in [*doctree.findall(nodes.literal), *doctree.findall(nodes.emphasis)]:
        name = code.astext().removeprefix("rd.")
        if not callable(NAMED.get(name)) or isinstance(code.parent, pending_xref | nodes.reference):
            continue
        is_ours = name != code.astext() or inspect.isclass(NAMED[name])
        if is_ours or app.env.docname == "reference":
            link = pending_xref(
                refdomain="std",
                reftype="doc",
                refexplicit=True,
                refwarn=True,
                refdoc=app.env.docname,
                reftarget=f"/api/{_file_name(name)}",
            )
            link += nodes.inline("", "", code.deepcopy())
            code.replace_self(link)
