"""SAM's formats: its folders, `model.cfg`, `tag.dat` and saved fits."""
