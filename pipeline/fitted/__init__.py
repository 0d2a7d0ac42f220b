"""What is learned from the log, as it is stored and as a replay uses it."""
