"""Warnings: their codes, their remedies and their ranking."""
