"""The best page for cascade users.

After Aggarwal et al., "Sponsored Search Auctions with Markovian Users".
"""
