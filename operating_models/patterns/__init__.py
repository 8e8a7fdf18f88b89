"""The ways in which catch is misreported."""
