"""The store's own copy of every log file, from which days are made after the file has gone."""
