"""What a pass over the stored days needs: batches, workers, progress, and results to store."""
