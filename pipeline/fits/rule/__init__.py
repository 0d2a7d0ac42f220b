"""The rule that produced the log, and how much of the log it reproduces."""
