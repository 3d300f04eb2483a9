"""Nonlinear least squares and compartment models."""
