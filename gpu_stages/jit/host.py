"""The kernels that run on the host for both back ends, as handles that load on first use."""

from typing import TYPE_CHECKING

from gpu_stages.jit.loader import CompiledModule

if TYPE_CHECKING:
    from gpu_stages.jit.host_kernels import (
        algebra,
        binning,
        classes,
        detection,
        mixtures,
        morphology,
        pivots,
        runs,
    )
else:
    algebra = CompiledModule("gpu_stages.jit.host_kernels.algebra")
    binning = CompiledModule("gpu_stages.jit.host_kernels.binning")
    classes = CompiledModule("gpu_stages.jit.host_kernels.classes")
    detection = CompiledModule("gpu_stages.jit.host_kernels.detection")
    mixtures = CompiledModule("gpu_stages.jit.host_kernels.mixtures")
    morphology = CompiledModule("gpu_stages.jit.host_kernels.morphology")
    pivots = CompiledModule("gpu_stages.jit.host_kernels.pivots")
    runs = CompiledModule("gpu_stages.jit.host_kernels.runs")

__all__ = ["algebra", "binning", "classes", "detection", "mixtures", "morphology", "pivots", "runs"]
