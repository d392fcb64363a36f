"""The plant: its matrices, its noise, its graph and its file."""
