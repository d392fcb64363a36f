"""What ``train`` and ``reproduce`` compute beyond one call of the library."""
