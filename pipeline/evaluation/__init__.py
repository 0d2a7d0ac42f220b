"""Replay policies on the fitted market, and measure their lifts."""
