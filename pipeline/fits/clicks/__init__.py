"""The click model: which one suits the log, and its parameters."""
