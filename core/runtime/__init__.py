"""What the machine is asked for: safe files, size limits, threads and workers."""
