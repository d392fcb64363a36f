"""What the terminal shows: commands, progress, messages and numbers."""
