"""Options that several commands share. Nothing here loads a numerical library."""
