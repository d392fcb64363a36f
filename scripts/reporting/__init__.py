"""What a command leaves behind: the folder, its files and the page."""
