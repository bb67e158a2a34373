"""Models with abs, max, norms and tables, as smooth ones."""
