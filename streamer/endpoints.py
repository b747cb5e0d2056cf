"""The text of an endpoint. This module is light, as the command line needs it at once."""

import re

from streamer.errors import InputError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5577"  # where a sensor listens
DEFAULT_LIVE_ENDPOINT = "tcp://127.0.0.1:5578"  # where a processor publishes

_ENDPOINT = re.compile(r"ipc://[^\0]+|tcp://(?P<host>[^\s\0/]+):(?P<port>\*|[0-9]{1,5})")


def check_connectable(endpoint: str) -> None:
    """Refuse an endpoint that does not name one place."""
    match = _parse(endpoint)
    if match["host"] == "*" or match["port"] in ("*", "0"):
        raise InputError(f"Cannot connect to {endpoint}: it must name one host and one port.")


def check_bindable(endpoint: str, *, keyed: bool, insecure: bool) -> None:
    """Refuse to let other machines in without keys, unless that was asked for."""
    if not (is_local(endpoint) or keyed or insecure):
        raise InputError(
            f"Listening on {endpoint} would let other machines in without a key: "
            "give --key (see streamer keygen), or --insecure on a network that you trust."
        )


def is_local(endpoint: str) -> bool:
    """Whether binding it surely admits this machine alone. No name is looked up."""
    from ipaddress import ip_address

    host = _parse(endpoint)["host"]
    if host in (None, "lo", "lo0"):  # in a bind, ZeroMQ takes a name for an interface's
        return True
    try:
        return ip_address(host.removeprefix("[").removesuffix("]")).is_loopback
    except ValueError:
        return False


def with_numeric_loopback(endpoint: str) -> str:
    """ZeroMQ connects to localhost, but cannot bind it."""
    return re.sub(r"^tcp://(?i:localhost):", "tcp://127.0.0.1:", endpoint)


def _parse(endpoint: str) -> re.Match[str]:
    match = _ENDPOINT.fullmatch(with_numeric_loopback(endpoint))
    # ZeroMQ would take port 70000 as 4464.
    if not match or (match["port"] not in (None, "*") and int(match["port"]) > 65535):
        raise InputError(
            f"{endpoint!r} is not an endpoint such as {DEFAULT_ENDPOINT} or ipc://PATH."
        )
    return match
