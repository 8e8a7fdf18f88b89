"""Stocks that are kept as objects of the Fisheries Library in R (FLR)."""
