"""Taught models: a classifier and regressions, trained on labelled pixels and applied to lines."""
