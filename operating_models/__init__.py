"""Where the truth comes from, and how catch is misreported."""
