"""Operating models: how the true stock is simulated, and how its catch is misreported."""
