"""What every step needs: its definition, stored results, batches and workers."""
