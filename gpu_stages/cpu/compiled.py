"""The CPU back end's kernels, as handles that load their machine code on first use."""

from typing import TYPE_CHECKING

from gpu_stages.jit.loader import CompiledModule

if TYPE_CHECKING:
    from gpu_stages.cpu.kernels import (
        blocks,
        clean,
        neighbours,
        paired,
        pivot_table,
        products,
        rounding,
        skewers,
    )
else:
    blocks = CompiledModule("gpu_stages.cpu.kernels.blocks")
    clean = CompiledModule("gpu_stages.cpu.kernels.clean")
    neighbours = CompiledModule("gpu_stages.cpu.kernels.neighbours")
    paired = CompiledModule("gpu_stages.cpu.kernels.paired")
    pivot_table = CompiledModule("gpu_stages.cpu.kernels.pivot_table")
    products = CompiledModule("gpu_stages.cpu.kernels.products")
    rounding = CompiledModule("gpu_stages.cpu.kernels.rounding")
    skewers = CompiledModule("gpu_stages.cpu.kernels.skewers")

__all__ = [
    "blocks",
    "clean",
    "neighbours",
    "paired",
    "pivot_table",
    "products",
    "rounding",
    "skewers",
]
