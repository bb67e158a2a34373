"""Random JAX functions, and what must hold of them after each of flowopt's rewrites."""
