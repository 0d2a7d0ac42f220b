"""Turn a file's cells into typed rows under our column names."""
