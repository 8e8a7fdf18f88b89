"""Reports: one publisher, with the formats, the Monte Carlo errors and the style that all share."""
