"""The config file."""

from pipeline.settings.document import Settings, load_settings

__all__ = ["Settings", "load_settings"]
