"""Questions about problems and flows: KKT points, spectra, comparisons and tables."""
