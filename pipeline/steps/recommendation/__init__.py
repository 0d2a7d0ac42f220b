"""The step that says which policy to test."""
