"""Readers of cubes, one module for each format, and what they share."""
