"""From what the live thread has measured of a span to the cost of each step."""

from collections.abc import Mapping

from gpu_stages.live.model import LiveModel

STEPS = "receive", "clean", "reduction", "endmembers", "abundances", "publish", "write"
# The step that each of the engine's kernels serves, where it is not the abundances.
_KERNEL_STEPS = {"clean": "clean", "statistics": "reduction", "endmembers": "endmembers"}
_KERNELS = *_KERNEL_STEPS, "projection", "abundances"
_COPIES = "upload", "download"


def live_costs(
    laps: Mapping[str, float],
    parts: Mapping[str, float],
    between: Mapping[str, float],
    model: LiveModel | None,
) -> dict[str, float]:
    """Seconds by step. All three are seconds over the whole span.

    laps divide the live thread's time but for the work between lines, and `abundances` there is
    all that the unmixer did for a line. parts are those of the lines' latency, and say how much of
    that served other steps. A GPU's kernels can take longer than the host waits for them, so each
    then gets its share of the wait.
    """
    costs = dict.fromkeys(STEPS, 0.0) | dict(laps)
    served = {
        x: seconds for x, seconds in parts.items() if x not in (*_KERNELS, *_COPIES, "publish")
    }
    is_learnt = model is not None and model.is_learnt
    served["endmembers"] = served.pop("first model", 0.0) * is_learnt
    in_kernels = sum(parts.get(name, 0.0) for name in _KERNELS)
    in_engine = max(costs["abundances"] - sum(served.values()), 0.0)
    scale = min(1.0, in_engine / in_kernels) if in_kernels else 0.0
    for name, step in _KERNEL_STEPS.items():
        served[step] = served.get(step, 0.0) + scale * parts.get(name, 0.0)
    if model is not None and is_learnt:
        # One product gives the abundances and the extractor's probe, so they share it by columns.
        probes = len(model.probe.offset)
        share = probes / (probes + len(model.solver.endmembers))
        served["endmembers"] += scale * share * parts.get("projection", 0.0)
    costs["abundances"] = max(costs["abundances"] - sum(served.values()), 0.0)
    for step, seconds in *served.items(), *between.items():
        costs[step] = costs.get(step, 0.0) + seconds
    return costs


def device_seconds(parts: Mapping[str, float]) -> dict[str, float]:
    """A GPU's own time on each of its streams; empty for the CPU."""
    if "upload" not in parts:
        return {}
    compute = sum(parts.get(name, 0.0) for name in _KERNELS)
    return {"upload": parts["upload"], "compute": compute, "download": parts.get("download", 0.0)}
