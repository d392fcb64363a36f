"""Readers of networks: one module a format, each of which fills in a ``Graph``."""
