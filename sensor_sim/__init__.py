"""The instrument: synthetic scenes with their truth, and the pace at which lines leave."""

from sensor_sim.belt import BELT, BeltRecipe, BeltScene
from sensor_sim.errors import SimulatorError
from sensor_sim.faults import FaultInjector, Faults
from sensor_sim.flight import FLIGHT, FlightRecipe, FlightScene
from sensor_sim.pacing import Pacer
from sensor_sim.read_ahead import ReadAhead
from sensor_sim.recipes import PRESETS, SceneRecipe, line_period_for
from sensor_sim.scene import REFLECTANCE_SCALE, SyntheticScene

__all__ = [
    "BELT",
    "FLIGHT",
    "PRESETS",
    "REFLECTANCE_SCALE",
    "BeltRecipe",
    "BeltScene",
    "FaultInjector",
    "Faults",
    "FlightRecipe",
    "FlightScene",
    "Pacer",
    "ReadAhead",
    "SceneRecipe",
    "SimulatorError",
    "SyntheticScene",
    "line_period_for",
]
