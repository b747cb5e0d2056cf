"""An autopilot's poses, received in a thread of their own so that no line waits for them."""

import logging
import math
import re
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from typing import Any

from streamer.errors import InputError
from streamer.flight.track import MAX_REACH_S
from streamer.formats.extras import require

log = logging.getLogger(__name__)
# pymavlink takes other text for a file to read, or even for a program to start.
_URL = re.compile(r"(udp|udpin|udpout|tcp):(?://)?([\w.-]+:\d{1,5})|serial:(?://)?(.+):(\d+)")
_RATES_HZ = {"GLOBAL_POSITION_INT": 10, "ATTITUDE": 50}  # which the autopilot is asked for
_KEPT_FIXES = 4096  # of each kind, for lines that wait in a backlog
_CLOCK_FIXES = 256  # over which the least delay is taken; few, since clocks drift
_SILENCE_S = 3.0
_ASK_EVERY_S = 10.0  # as it forgets the rates when it is started again
_UNKNOWN_HEADING = 65535


class Fixes:
    """One vehicle's recent fixes, on this machine's clock. `offset_s` is added to their times."""

    def __init__(self, offset_s: float = 0.0) -> None:
        self._offset_s = offset_s
        self._source: tuple[int, int] | None = None  # its system and component
        self._delays: deque[float] = deque(maxlen=_CLOCK_FIXES)
        self._booted_s = 0.0
        self._kept: dict[str, list[tuple[float, dict[str, float]]]]
        self._kept = {"position_age": [], "attitude_age": []}
        self._lock = threading.Lock()

    def take(self, message: Any, arrived: float) -> bool:
        """False for what is no pose of the vehicle, which is the first to tell its position."""
        kind = message.get_type()
        source = message.get_srcSystem(), message.get_srcComponent()
        if kind == "GLOBAL_POSITION_INT" and self._source is None:
            self._source = source
        if kind not in _RATES_HZ or source != self._source:  # a gimbal has an attitude too
            return False
        if kind == "ATTITUDE":
            age = "attitude_age"
            fix = {key: math.degrees(getattr(message, key)) for key in ("roll", "pitch", "yaw")}
        else:
            age = "position_age"
            fix = {"latitude": message.lat / 1e7, "longitude": message.lon / 1e7}
            fix["altitude"] = message.alt / 1e3
            if message.hdg != _UNKNOWN_HEADING:  # it serves until an ATTITUDE comes
                fix["yaw"] = message.hdg / 100
        booted_s = message.time_boot_ms / 1e3
        if booted_s < self._booted_s - _SILENCE_S:  # it was started again
            self._delays.clear()
        self._booted_s = booted_s
        # The autopilot's clock is steadier than the link. The quickest message relates it to ours.
        self._delays.append(arrived - booted_s)
        moment = booted_s + min(self._delays) + self._offset_s
        with self._lock:
            kept = self._kept[age]
            kept.append((moment, fix))
            if len(kept) > 2 * _KEPT_FIXES:
                del kept[:_KEPT_FIXES]
        return True

    def misses(self, first: float, last: float) -> str:
        return ""  # they may yet come

    def meta_at(self, row: int, time: float) -> dict[str, Any]:
        """The last fixes before this Unix time with their ages, by which they are interpolated."""
        meta: dict[str, Any] = {}
        with self._lock:
            for age, kept in self._kept.items():
                if index := bisect_right(kept, time, key=lambda each: each[0]):
                    moment, fix = kept[index - 1]
                    if time - moment <= MAX_REACH_S:
                        meta |= fix | {age: round(time - moment, 4)}
        return meta


class Autopilot(Fixes):
    """Listens until it is closed, and connects again when a link breaks."""

    def __init__(self, url: str, offset_s: float = 0.0) -> None:
        super().__init__(offset_s)
        if not (found := _URL.fullmatch(url)):
            raise InputError(
                f"--navigation {url} is no MAVLink address, such as udpin:127.0.0.1:14550, "
                "udpout:HOST:PORT, tcp:HOST:PORT or serial:/dev/ttyUSB0:57600."
            )
        self._mavutil = mavutil = require("pymavlink.mavutil", "--navigation over MAVLink")
        # As a ground station's, its heartbeat would keep the vehicle's failsafe from acting.
        us = {"source_system": 254, "source_component": 191}
        self._open: Callable[[], Any]
        if found[1]:
            address = f"{found[1]}:{found[2]}"
            self._open = lambda: mavutil.mavlink_connection(address, retries=0, **us)
        else:
            self._open = lambda: mavutil.mavserial(found[3], int(found[4]), **us)
        self._url = url
        self._stop = threading.Event()
        self._silent = False
        try:  # a port of our own that cannot be opened is a mistake, but a peer may come later
            link = None if found[1] == "tcp" else self._open()
        except (OSError, OverflowError, ValueError) as error:
            raise InputError(f"Cannot open {url}: {error}.") from None
        self._thread = threading.Thread(target=self._run, args=[link], name="mavlink", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(1)

    def _run(self, link: Any) -> None:
        while not self._stop.is_set():
            try:
                link = link or self._open()
                link.handle_eof = link.handle_disconnect = _hang_up  # pymavlink's own would spin
                self._listen(link)
            except Exception as error:  # whatever befalls the link, the lines go on
                self._tell_silence(str(error))
                self._stop.wait(1)
            if link:
                link.close()
                link = None

    def _listen(self, link: Any) -> None:
        heard = time.monotonic()
        greeted = -math.inf
        asked = -math.inf
        while not self._stop.is_set():
            now = time.monotonic()
            message = link.recv_msg()
            if message is None:
                link.select(0.1)
            elif self.take(message, time.time()):
                heard = now
                if self._silent:
                    self._silent = False
                    log.info("poses come from %s", self._url)
            elif now - asked > _ASK_EVERY_S and self._is_autopilots_heartbeat(message):
                asked = now
                self._ask_for_poses(link, message)
            if now - greeted > 1:
                greeted = now
                names = self._mavutil.mavlink
                link.mav.heartbeat_send(
                    names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID, 0, 0, 0
                )
            if now - heard > _SILENCE_S:
                self._tell_silence(f"none for {_SILENCE_S:g} s")

    def _is_autopilots_heartbeat(self, message: Any) -> bool:
        other = self._mavutil.mavlink.MAV_AUTOPILOT_INVALID  # of ground stations, gimbals and us
        return bool(message.get_type() == "HEARTBEAT" and message.autopilot != other)

    def _ask_for_poses(self, link: Any, heartbeat: Any) -> None:
        names = self._mavutil.mavlink
        target = heartbeat.get_srcSystem(), heartbeat.get_srcComponent()
        for kind, rate in _RATES_HZ.items():
            wish = getattr(names, f"MAVLINK_MSG_ID_{kind}"), 1e6 / rate, 0, 0, 0, 0, 0
            link.mav.command_long_send(*target, names.MAV_CMD_SET_MESSAGE_INTERVAL, 0, *wish)

    def _tell_silence(self, cause: str) -> None:
        if not self._silent:
            self._silent = True
            log.warning("no poses come from %s (%s), so lines go without them", self._url, cause)


def _hang_up() -> None:
    raise ConnectionError("the autopilot hung up")
