"""Live results and telemetry: what a processor publishes, and how to listen. See docs/live.md."""

PROGRESS_EVERY_S = 1.0
# Events of any other kind are warnings.
ROUTINE_EVENTS = ("connected", "goodbye", "stopping", "replay", "scene", "written", "material")
