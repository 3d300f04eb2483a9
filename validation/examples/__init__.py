"""Runs the manual's examples, and writes what they print and draw into the pages.

    python -m validation.examples docs/methods/lm.md gam   # these pages, by path or by name
    python -m validation.examples                          # every page
    python -m validation.examples --check                  # writes nothing; fails if one is stale

A page's `python` and `r` blocks run in order, as if typed at the prompt, so the value of a bare
expression is shown. Of an `sh` block, the lines that start with `pyrdiag` run, pipes included.
All share one empty working directory.

Printed text and warnings go into an `output` block beneath the example. Never edit that block.
A figure that is an expression's value, or is given a name, goes to docs/figures/ with a link
beneath. The link's first alt text is made from the figure's labels. Write a better one: it is kept.

A comment on the line above a block changes how it is treated:

    <!-- example: quiet -->    it runs, but its output and figures are not shown
    <!-- example: fails -->    it must stop with an error, which is shown
    <!-- example: varies -->   its numbers depend on the machine, so only its words are checked
"""
