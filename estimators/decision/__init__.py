"""From replayed totals to a choice: lifts, their intervals, and the frontier."""
