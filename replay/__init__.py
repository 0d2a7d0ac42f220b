"""Auction rules, prices and frontiers. Arrays in, frozen results out."""
