"""Apart from the package's top, which offers the API and so stands above every layer."""

__version__ = "0.3.0"
