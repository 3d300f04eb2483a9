"""The grid of comparisons with R: one module a topic, each with a list `CASES`."""
