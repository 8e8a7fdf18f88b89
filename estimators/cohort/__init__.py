"""The cohort models of Bousquet et al. (2010)."""
