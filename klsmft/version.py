"""The release of klsmft."""

__version__ = "0.1.0"
