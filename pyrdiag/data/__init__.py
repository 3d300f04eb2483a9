"""Files, frames and example data."""
