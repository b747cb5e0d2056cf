"""Libraries that only some formats and options need."""

from importlib import import_module
from types import ModuleType

from streamer.errors import InputError

_EXTRAS = {"distributed": "cluster", "h5py": "hdf5", "paho": "mqtt", "rasterio": "geotiff"}
_EXTRAS |= {"pyogrio": "shapes", "shapely": "shapes"}
_EXTRAS |= {"pymavlink": "mavlink", "pyproj": "geotiff"}


def require(module: str, purpose: object) -> ModuleType:
    """The module, or an InputError that gives the command to install it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except Exception as error:  # one built for another NumPy raises a ValueError
        extra = f"'hsi-streamer[{_EXTRAS[package]}]'"
        if isinstance(error, ModuleNotFoundError) and error.name in (module, package):
            raise InputError(f"{purpose} needs {package}: pip install {extra}") from None
        remedy = f"pip install --upgrade {package} {extra}"
        if "cannot open shared object file" in str(error):
            remedy = "install the system's package that has this library"
        raise InputError(
            f"{purpose} needs {package}, which fails to load ({error}): {remedy}"
        ) from None
