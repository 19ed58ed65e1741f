"""The version of evodyn, which saved results and stores record."""

__version__ = "0.4.0"
