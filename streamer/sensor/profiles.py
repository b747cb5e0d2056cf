"""Instruments' line rates, with sources in docs/sensors.md. Light, for the command line."""

# Lines a second. None is the AVIRIS rate, which counts pixels and so depends on a scene's width.
PROFILES: dict[str, float | None] = {
    "aviris": None,
    "hyperion": 220,
    "enmap": 1 / 4.4e-3,
    "hyperspec-vnir-e": 100,
}
