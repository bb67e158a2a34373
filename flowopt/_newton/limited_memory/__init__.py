"""The default solver's steps with a limited-memory estimate of the Hessian."""
