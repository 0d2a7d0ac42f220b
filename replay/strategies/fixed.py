"""Bids that stay as they were logged, unless a budget holds them down."""

from replay.strategies.base import Strategy

FIXED = Strategy("fixed", lambda curves: curves.logged)
