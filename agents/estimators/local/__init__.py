"""The local estimator: one small regression for each state, and no n × n matrix."""
