"""Weighing a change in the catch against honest explanations, for any family of models."""
