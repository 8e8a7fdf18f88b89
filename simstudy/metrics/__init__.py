"""What is measured of one fit."""
