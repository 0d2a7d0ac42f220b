"""The study's steps. The CLI and the Dagster assets run the same ones."""
