"""Collecting data: exploring an environment, and reading logged steps."""
