"""The ways in which a real stock and its data depart from an assessment model, catch aside."""
