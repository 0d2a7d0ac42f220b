"""Which policies to replay, and what the log can say of each."""
