"""From an assessment to advice: forecasts, equilibria, reference points and harvest rules."""
