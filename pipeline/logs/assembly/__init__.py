"""Group typed rows into whole auctions, with their clicks and rejects."""
