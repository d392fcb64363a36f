"""The rules for a step, one a file, and the problem that they step on."""
