"""How bidders respond over time: repeated best responses, and budgets."""
