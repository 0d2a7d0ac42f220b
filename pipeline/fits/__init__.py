"""What is learned from the log. Each fit is beside the form in which it is stored."""
