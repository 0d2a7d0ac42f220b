"""Choose a policy, and say whom it affects and how to test it."""
