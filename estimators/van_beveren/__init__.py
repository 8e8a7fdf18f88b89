"""The censored-catch model for Atlantic mackerel of Van Beveren et al. (2017)."""
