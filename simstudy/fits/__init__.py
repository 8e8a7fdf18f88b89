"""The study of single fits: each estimator is fitted once to each data set, and is scored."""
