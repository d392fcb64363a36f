"""Readers of power grids, which all come down to buses and the reactances of branches."""
