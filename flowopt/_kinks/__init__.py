"""The reformulation of models with abs, max, norms and tables as smooth ones."""
