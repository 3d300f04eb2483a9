"""The papers' simulations and tables: one module a study."""
