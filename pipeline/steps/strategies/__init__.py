"""The step that says how each bidder bids."""
