"""Classical inference: t, rank, ratio and correlation tests."""
