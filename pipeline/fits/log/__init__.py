"""What the log holds: its ads, campaigns and placements, and a sample of its auctions."""
