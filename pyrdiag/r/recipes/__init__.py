"""How R computes each result: one module a topic, found by scanning this package."""
