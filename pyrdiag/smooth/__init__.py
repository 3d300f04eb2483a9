"""Splines, additive models and the tests built on them."""
