"""What turns any state-space model of a stock into an estimator."""
