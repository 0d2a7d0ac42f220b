"""How each bidder bids, and the value, target or budget that explains its bids."""
