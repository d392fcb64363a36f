"""Bounds that take no branching: quadratics below the cost, relaxed over the patterns."""
