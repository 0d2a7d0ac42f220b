"""What a click is worth to each advertiser, as far as its bids tell."""
