"""Functions with the signatures and results of `scipy.optimize`."""
