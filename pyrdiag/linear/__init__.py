"""Linear and generalised linear models, and their diagnostics."""
