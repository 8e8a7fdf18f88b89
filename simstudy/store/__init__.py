"""The output folder and its cube."""
