"""A change in catch, M or catchability, and the evidence for it, for any family of models."""
