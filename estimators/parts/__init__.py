"""Pieces of age-structured models, shared by the estimators."""
