"""The papers' tables and figures, recomputed with the product's own code."""
