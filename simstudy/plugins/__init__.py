"""What estimators, truths and patterns look like, and how they are found."""
