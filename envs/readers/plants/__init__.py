"""Readers of plants and of gains."""
