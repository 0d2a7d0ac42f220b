"""A fitted market, the questions that it answers, and how it is saved."""
