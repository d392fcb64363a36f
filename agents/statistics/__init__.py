"""Least squares, whitening and resampling, which every later stage shares."""
