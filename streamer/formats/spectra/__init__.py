"""Readers of spectra: tables, spectrometers' files and libraries."""
