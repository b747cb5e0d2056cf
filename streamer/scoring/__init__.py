"""Comparing a product with a reference: abundances, labels or spectra."""
