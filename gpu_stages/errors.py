"""What can go wrong in the mathematics."""


class UnmixingError(ValueError):
    """The data or the settings admit no answer; the message names the cause."""


class UnmixingWarning(UserWarning):
    """A result may be wrong; the message says why, and what to try."""


class RankError(UnmixingError):
    """The pixels span too few dimensions for the number of endmembers asked for."""

    def __init__(self, endmembers: int, supported: int) -> None:
        super().__init__(endmembers, supported)

    def __str__(self) -> str:
        endmembers, supported = self.args
        return (
            f"the scene's rank is too low for {endmembers} endmembers: "
            f"its pixels support at most {supported}"
        )


class BackendUnavailableError(UnmixingError):
    """The back end asked for cannot run here; the message gives the remedy."""


class DeviceError(RuntimeError):
    """A device failed or ran out of memory. The work can be done again on the CPU."""
