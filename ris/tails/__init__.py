"""The whole tail of a score from one run: probabilities, quantiles, means and causes."""
