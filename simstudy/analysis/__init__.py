"""From a cube to tidy tables, one batch at a time."""
