"""The compiled loops. `general` is the authority, and the others are fast paths for it."""
