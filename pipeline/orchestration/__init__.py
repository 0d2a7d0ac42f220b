"""The study as Dagster assets. No module here may import `annotations` from `__future__`."""
