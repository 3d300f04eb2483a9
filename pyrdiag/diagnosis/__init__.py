"""Runs the checks and words the findings."""
