"""The result types that every method shares, and their printing."""

from pyrdiag.results.types import Call, Fit, HypothesisTest, Result, Table, interval_table, to_plain

__all__ = ["Call", "Fit", "HypothesisTest", "Result", "Table", "interval_table", "to_plain"]
