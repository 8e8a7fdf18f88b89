"""A fit that SAM saved, as a stock: its data, configuration, weights and fixed parameters."""
