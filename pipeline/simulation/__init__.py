"""A simulated market with a known truth, for the demo and for judging the estimators."""
