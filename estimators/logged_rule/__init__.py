"""Infer the rule that a log was made under, and check how well it fits."""
