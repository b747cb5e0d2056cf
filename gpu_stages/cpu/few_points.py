"""The constrained solvers on a small array, where a block's layouts would cost more than they."""

import numpy as np

from gpu_stages.arrays import Doubles, Floats
from gpu_stages.core.solver import Solver
from gpu_stages.cpu import buffers
from gpu_stages.cpu.compiled import pivot_table
from gpu_stages.cpu.operands import constraint_room
from gpu_stages.jit.loader import for_fixed_types

_solve = for_fixed_types(pivot_table.solve)


def solve_points(points: Doubles, solver: Solver) -> Floats:
    """(n, p) the nnls or fcls abundances of finite points (n, k)."""
    assert solver.constraints
    size, count = len(points), len(solver.endmembers)
    images = buffers.tiled_zeros(size, count)
    fitted = buffers.tiled_zeros(size, count)
    images[:size, :count] = points @ solver.linear.matrix
    _solve(images, np.ones(size, bool), constraint_room(solver.constraints, size), fitted)
    return fitted[:size, :count].copy()
