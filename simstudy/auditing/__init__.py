"""The audit of one real stock: tests of each cause, their power, and what it means for advice."""
