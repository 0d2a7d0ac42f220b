"""The step that chooses and fits the click model."""
