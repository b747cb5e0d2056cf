"""Finding objects that only the cycle collector would free: a daemon seldom runs a full one."""

import gc

_PACKAGES = "deadlines.", "gpu_stages.", "streamer."


def left_in_cycles(work):
    """The names of the project's classes whose instances outlive work, unreachable."""
    work()  # what a first call imports or compiles is not its garbage
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        work()
        gc.collect()
        kinds = {type(each) for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    return {kind.__name__ for kind in kinds if str(kind.__module__).startswith(_PACKAGES)}
