"""Solvers and exact oracles that hold n × n matrices."""
