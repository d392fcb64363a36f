"""Sparse products and solves on blocks of columns, and the compiled loops under them."""
