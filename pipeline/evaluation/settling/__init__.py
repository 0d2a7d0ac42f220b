"""Find the bids that a market settles at, and how far their lifts could be off."""
