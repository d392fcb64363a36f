"""How far to trust a learned gain: intervals, warnings and their causes."""
