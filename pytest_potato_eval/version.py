"""The package's version, which the build reads from here and each experiment records."""

__version__ = "0.2.0"
