"""The record of which files were read, under which settings, with which repairs."""
