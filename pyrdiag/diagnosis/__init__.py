"""Runs the checks and words the findings."""

from pyrdiag.diagnosis.findings import Check, Finding
from pyrdiag.diagnosis.groups import by_group
from pyrdiag.diagnosis.result import Diagnosis
from pyrdiag.diagnosis.running import diagnose

__all__ = ["Check", "Diagnosis", "Finding", "by_group", "diagnose"]
