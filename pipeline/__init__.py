"""Settings, logs, storage, the study's steps, the report, the CLI and the Dagster definitions."""
