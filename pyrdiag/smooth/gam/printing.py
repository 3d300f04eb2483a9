"""The printout of an additive model, as mgcv's `summary`."""

from typing import TYPE_CHECKING

from pyrdiag.results.printing import (
    SIGNIFICANCE_CODES,
    format_coefficients,
    format_dropped,
    format_number,
    format_p,
    format_table,
    stars,
)

if TYPE_CHECKING:
    from pyrdiag.smooth.gam.fit import GamFit


def summary_lines(fit: "GamFit") -> list[str]:
    family, known = fit.family, fit.has_known_scale
    variance = f", variance {family.variance_name}" if family.name == "quasi" else ""
    lines = [f"Family: {family.name}{variance}", f"Link function: {family.link.name}", ""]
    lines += ["Formula:", fit.formula, ""]
    if len(parametric := fit.tidy(parametric=True)):
        table = format_coefficients(parametric, "z" if known else "t")
        lines += ["Parametric coefficients:", table, ""]
    if len(smooths := fit.smooth_table):
        headings = {"edf": "edf", "Ref.df": "ref_df", "Chi.sq" if known else "F": "statistic"}
        cells = {
            heading: [f"{value:.3f}" for value in smooths[name]]
            for heading, name in headings.items()
        }
        cells["p-value"] = [format_p(value, 3) for value in smooths["p_value"]]
        cells[""] = [stars(value) for value in smooths["p_value"]]
        lines += ["Approximate significance of smooth terms:", format_table(smooths.index, cells)]
        lines += [SIGNIFICANCE_CODES, ""] if any(cells[""]) else [""]
    if fit.rank < len(fit.coef):
        lines.append(f"Rank: {fit.rank}/{len(fit.coef)}")
    name = f"-{fit.method}" if fit.method.endswith("ML") else fit.method
    lines += [
        f"R-sq.(adj) = {format_number(fit.adj_r_squared, 3)}   "
        f"Deviance explained = {format_number(100 * fit.deviance_explained, 3)}%",
        f"{name} = {format_number(fit.score, 5)}  Scale est. = {format_number(fit.scale, 5)}  "
        f"n = {fit.n}",
        *format_dropped(fit.n_dropped),
    ]
    if levels := fit.response.levels:
        lines.append(f"The model is for the probability of {levels[1]!r}, not {levels[0]!r}.")
    return lines
