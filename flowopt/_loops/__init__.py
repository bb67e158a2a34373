"""Running one instance of a traced program as machine code, in loops over its long axes."""
