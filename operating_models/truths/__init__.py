"""Where the true stocks of a study come from."""
