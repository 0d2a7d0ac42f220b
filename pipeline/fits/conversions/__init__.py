"""How often clicks convert, and for how much."""
