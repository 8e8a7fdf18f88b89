"""SAM's formats: Lowestoft folders, `model.cfg` and saved fits."""
