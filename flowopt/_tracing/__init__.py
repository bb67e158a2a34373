"""Analyses and rewrites of jaxprs, and the settings under which functions are traced."""
