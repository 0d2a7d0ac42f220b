"""Users' SQL, which DuckDB evaluates on batches of rows."""
