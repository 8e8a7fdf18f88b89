"""Assessment models: the Laplace engine, model parts, and the estimators made of them."""
