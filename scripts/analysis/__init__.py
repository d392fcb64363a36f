"""What the reports compare a gain with."""
