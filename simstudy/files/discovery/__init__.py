"""Finding an assessment's files in a folder as its owner keeps it."""
