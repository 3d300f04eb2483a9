"""Generalised linear models, with their tables of deviance and influence."""

from pyrdiag.linear.glm import deviance_tables, influence_measures
from pyrdiag.linear.glm.fit import GlmFit, fit_glm, glm

__all__ = ["GlmFit", "deviance_tables", "fit_glm", "glm", "influence_measures"]
