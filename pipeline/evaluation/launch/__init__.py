"""Replay the whole log at given bids, with hard caps and intervals."""
