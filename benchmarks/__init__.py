"""Measurements of flowopt beside its peers. Run each as `python -m benchmarks.<name>`."""
