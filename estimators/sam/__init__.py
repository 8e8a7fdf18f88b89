"""SAM, and its extensions for misreported catch."""
