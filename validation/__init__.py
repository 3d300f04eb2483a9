"""The proof against R, the papers' studies and the benchmarks."""
