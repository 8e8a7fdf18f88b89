"""R's saved objects (`.RData` and `.rds`), read as data. Nothing in them is ever evaluated."""
