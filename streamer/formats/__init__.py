"""Files in and out: cubes and spectra as users have them."""

from streamer.formats.cubes.cube import ArrayCube, Cube
from streamer.formats.folders import check_writable, safe_name, sweep_stale, write_atomically
from streamer.formats.readers import open_cube, read_spectra
from streamer.formats.spectra.named import Spectra

__all__ = [
    "ArrayCube",
    "Cube",
    "Spectra",
    "check_writable",
    "open_cube",
    "read_spectra",
    "safe_name",
    "sweep_stale",
    "write_atomically",
]
