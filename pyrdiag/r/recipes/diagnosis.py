"""diagnose in R: the recipes of its fit and of every check, joined."""

import re

from pyrdiag.diagnosis import Diagnosis
from pyrdiag.r.code import RESULT, Named, RCall, with_result
from pyrdiag.r.recipe import Recipe, recipe, recipe_for


@recipe("diagnose")
def _diagnose(diagnosis: Diagnosis) -> Recipe:
    results = {"fit": diagnosis.fit}
    for check in diagnosis.checks.values():
        for place, (name, result) in enumerate(check.results.items(), 1):
            if check.name == "linearity":
                name = f"linearity_{name if name.isascii() and name.isalnum() else place}"
            results[name] = result
    parts = {name: recipe_for(result) for name, result in results.items()}
    numbers = {
        name: with_result(part.numbers, RCall("getElement", RESULT, name))
        for name, part in parts.items()
    }
    shows = (re.sub(r"\bresult\b", f"result${name}", part.show) for name, part in parts.items())
    return Recipe(
        call=RCall("list", **{name: Named(name, part.call) for name, part in parts.items()}),
        numbers=RCall("unlist", numbers, recursive=False),
        scripts=tuple(dict.fromkeys(script for part in parts.values() for script in part.scripts)),
        quantities={
            f"{name}.{label}": quantity
            for name, part in parts.items()
            for label, quantity in part.quantities.items()
        },
        show="\n".join(shows),
        notes=tuple(dict.fromkeys(note for part in parts.values() for note in part.notes)),
    )
