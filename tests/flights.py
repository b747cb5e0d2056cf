"""Simulated flights as files, and judging their events by the truth."""

import numpy as np

from streamer.formats.envi_header import braced_list, format_header


def write_flight(folder, scene):
    """flight.hdr with each line's time beside it, and the scene's references."""
    scene.save_references(folder)
    cube = scene.cube()
    cube.tofile(folder / "flight.img")
    fields = {"wavelength units": "nm", "wavelength": braced_list(scene.wavelengths_nm)}
    (folder / "flight.hdr").write_bytes(format_header(cube.shape, cube.dtype, fields))
    np.savetxt(folder / "flight.times", scene.recipe.line_times(), "%.4f")
    return folder / "flight.hdr"


def ended(events, kind):
    return [event for event in events if event["state"] == "ended" and event["kind"] == kind]


def events_on(thing, events):
    """Those whose extent holds an object's centre, give or take a pixel."""
    return [
        event
        for event in events
        if event["first_row"] - 1 <= thing.row <= event["last_row"] + 1
        and event["first_sample"] - 1 <= thing.sample <= event["last_sample"] + 1
    ]


def metres_from(thing, latitude, longitude):
    east = ((longitude - thing.longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    return 111_200 * np.hypot(latitude - thing.latitude, east)
