"""From the cube of a closed loop to its tables."""
