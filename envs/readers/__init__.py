"""Files and Python objects, read into graphs, plants and gains."""
