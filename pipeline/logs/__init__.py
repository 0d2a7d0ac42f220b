"""From users' files to daily shards of whole auctions."""
