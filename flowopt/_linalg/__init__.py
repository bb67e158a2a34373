"""Linear algebra, dense and banded."""
