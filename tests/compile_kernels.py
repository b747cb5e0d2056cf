"""Fills the kernel cache before the tests start."""

from concurrent.futures import ProcessPoolExecutor

from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.cleaning import KERNEL_DTYPES
from gpu_stages.settings import Settings
from gpu_stages.warm_up import warm_up
from streamer import read_model
from tests.taught import PINNED

CHAINS = [
    {},
    {"preset": "accurate", "endmembers": 5},
    {"extract": "ppi", "pca": "simple", "abundances": "fcls"},
    {"extract": "kppi", "abundances": "scaled"},
    {"extract": "amee", "distance": "sid"},
    {"extract": "osp", "spp": 5},
    {"anomaly": True, "objects": True},
    {"materials": {"a": [*range(1, 37)], "b": [*range(37, 1, -1)]}},
    {"model": read_model(PINNED)},
]


def compile_for(chains, dtypes):
    for chain in chains:
        warm_up(cpu_backend(), Settings.of(**chain), dtypes)


if __name__ == "__main__":
    # From opposite ends, so that each finds in the cache what the other has compiled.
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_for, (CHAINS, CHAINS[::-1]), (KERNEL_DTYPES[:2], KERNEL_DTYPES[2:])))
