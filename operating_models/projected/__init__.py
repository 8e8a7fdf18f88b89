"""The true stock of a closed loop, and the baselines that look at it."""
