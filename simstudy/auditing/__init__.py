"""The audit of one real stock: the evidence for each cause, its power, and the effect on advice."""
