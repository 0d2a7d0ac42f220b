"""The config file."""

from pipeline.config.document import Settings, load_settings

__all__ = ["Settings", "load_settings"]
