"""The commands with their flags and help, in a module for each task. Nothing heavy is imported."""
