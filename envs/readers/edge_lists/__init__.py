"""Tables of links: which columns hold what, and from their rows to a graph."""
