"""GenICam cameras through the C interface of Aravis 0.8.

ctypes needs no compiler, as PyGObject would, reads a frame in place and releases the GIL.
"""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_size_t, c_uint, c_uint64, c_void_p
from functools import cache
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from streamer.errors import InputError, StreamerError
from streamer.sensor.frames import CameraFrame, FrameLayout

LIBRARY = "libaravis-0.8.so.0"
_QUEUE_BYTES, _QUEUE_FRAMES = 2**28, (8, 4096)  # of frames that may wait for us
_SOCKET_BYTES = 2**24  # the kernel grants at most net.core.rmem_max
_BOOLEANS = {"true": "true", "1": "true", "false": "false", "0": "false"}
# Values of Aravis's enumerations.
_NO_PACKET_RING = 1
_ASYNCHRONOUS_USB = 1
_IMAGE_PAYLOADS = (1, 5, 10)  # plain, with chunks, and in parts
_UNANSWERED = (2, 4, 5, 10)  # a device's errors: not connected, transfer, timeout, control lost
# Each has a TriggerMode of its own.
_TRIGGERS = ("FrameStart", "LineStart", "ExposureStart", "FrameBurstStart", "AcquisitionStart")


class CameraError(StreamerError):
    """The camera does not answer, or refuses."""


class CameraBusyError(CameraError):
    """Another program controls it, or did until a few seconds ago."""


class CameraSilentError(CameraError):
    """A request got no answer, which says nothing about the request."""


class _GError(ctypes.Structure):
    _fields_ = (("domain", c_uint), ("code", c_int), ("message", c_char_p))


_OBJECT, _ERROR, _INT_OUT = c_void_p, POINTER(POINTER(_GError)), POINTER(c_int)
_Handler = ctypes.CFUNCTYPE(None, _OBJECT, c_void_p)
# The result's type, then the arguments'. GLib's functions are found through Aravis, which links it.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "arv_update_device_list": (None,),
    "arv_get_n_devices": (c_uint,),
    "arv_get_device_id": (c_char_p, c_uint),
    "arv_get_device_address": (c_char_p, c_uint),
    "arv_get_device_protocol": (c_char_p, c_uint),
    "arv_camera_new": (_OBJECT, c_char_p, _ERROR),
    "arv_camera_get_device": (_OBJECT, _OBJECT),
    "arv_camera_is_gv_device": (c_int, _OBJECT),
    "arv_camera_is_uv_device": (c_int, _OBJECT),
    "arv_camera_gv_set_stream_options": (None, _OBJECT, c_int),
    "arv_camera_uv_set_usb_mode": (None, _OBJECT, c_int),
    "arv_camera_set_range_check_policy": (None, _OBJECT, c_int),
    "arv_camera_get_integer": (ctypes.c_int64, _OBJECT, c_char_p, _ERROR),
    "arv_camera_get_frame_rate": (c_double, _OBJECT, _ERROR),
    "arv_camera_get_payload": (c_uint, _OBJECT, _ERROR),
    "arv_camera_create_stream": (_OBJECT, _OBJECT, c_void_p, c_void_p, _ERROR),
    "arv_camera_execute_command": (None, _OBJECT, c_char_p, _ERROR),
    "arv_gv_device_is_controller": (c_int, _OBJECT),
    "arv_device_error_quark": (c_uint,),
    "arv_device_get_feature": (_OBJECT, _OBJECT, c_char_p),
    "arv_gc_feature_node_get_value_as_string": (c_char_p, _OBJECT, _ERROR),
    "arv_gc_feature_node_set_value_from_string": (None, _OBJECT, c_char_p, _ERROR),
    "arv_stream_push_buffer": (None, _OBJECT, _OBJECT),
    "arv_stream_timeout_pop_buffer": (_OBJECT, _OBJECT, c_uint64),
    "arv_buffer_new_allocate": (_OBJECT, c_size_t),
    "arv_buffer_get_status": (c_int, _OBJECT),
    "arv_buffer_get_frame_id": (c_uint64, _OBJECT),
    "arv_buffer_get_timestamp": (c_uint64, _OBJECT),
    "arv_buffer_get_system_timestamp": (c_uint64, _OBJECT),
    "arv_buffer_get_data": (c_void_p, _OBJECT, POINTER(c_size_t)),
    "arv_buffer_get_payload_type": (c_int, _OBJECT),
    "arv_buffer_get_image_width": (c_int, _OBJECT),
    "arv_buffer_get_image_height": (c_int, _OBJECT),
    "arv_buffer_get_image_pixel_format": (c_uint, _OBJECT),
    "arv_buffer_get_image_padding": (None, _OBJECT, _INT_OUT, _INT_OUT),
    "g_error_free": (None, POINTER(_GError)),
    "g_object_set": (None, _OBJECT, c_char_p),  # and a value, and a null
    "g_object_unref": (None, _OBJECT),
    "g_signal_connect_data": (c_size_t, _OBJECT, c_char_p, _Handler, c_void_p, c_void_p, c_int),
}
_OPTIONAL = {"arv_buffer_get_image_padding"}  # from 0.8.23; without it, a call does nothing


@cache
def library() -> SimpleNamespace:
    """The functions that we use, or an InputError that says how to get them."""
    try:
        loaded = ctypes.CDLL(LIBRARY)
        absent = {name for name in _OPTIONAL if not hasattr(loaded, name)}
        functions = {name: getattr(loaded, name) for name in _SIGNATURES.keys() - absent}
    except (OSError, AttributeError):
        raise InputError(
            "A camera needs Aravis 0.8.20 or a later 0.8: sudo apt install libaravis-0.8-0"
        ) from None
    for name, function in functions.items():
        function.restype = _SIGNATURES[name][0]
        function.argtypes = _SIGNATURES[name][1:]
    return SimpleNamespace(**functions, **dict.fromkeys(absent, lambda *_: None))


def list_cameras() -> list[tuple[str, ...]]:
    """The address, id and protocol of each camera on USB, or that answers a broadcast."""
    c = library()
    c.arv_update_device_list()
    getters = c.arv_get_device_address, c.arv_get_device_id, c.arv_get_device_protocol
    return [tuple(_text(get(at)) for get in getters) for at in range(c.arv_get_n_devices())]


class Camera:
    """One camera under our control, by its IP address, host name or id."""

    def __init__(self, address: str, packet_ring: bool = False) -> None:
        self.vanished = False  # Aravis asks it every second, on a thread of its own
        self._c = c = library()
        self._stream: int | None = None
        try:
            self._camera = _call(c.arv_camera_new, address.encode(errors="replace"))
        except CameraError as error:
            raise CameraError(f"No camera answers at {address} ({error})") from None
        self._device = c.arv_camera_get_device(self._camera)
        self._gige = bool(c.arv_camera_is_gv_device(self._camera))
        if self._gige and not c.arv_gv_device_is_controller(self._device):
            self.close()
            raise CameraBusyError(f"Another program controls the camera at {address}")
        c.arv_camera_set_range_check_policy(self._camera, 1)
        if self._gige and not packet_ring:  # which hands packets over only every 5 ms
            c.arv_camera_gv_set_stream_options(self._camera, _NO_PACKET_RING)
        if c.arv_camera_is_uv_device(self._camera):  # the default only from 0.8.28
            c.arv_camera_uv_set_usb_mode(self._camera, _ASYNCHRONOUS_USB)
        self._handler = _Handler(lambda *_: setattr(self, "vanished", True))
        c.g_signal_connect_data(self._device, b"control-lost", self._handler, None, None, 0)
        # A camera whose last owner was killed may still be sending, with its features locked.
        with suppress(CameraError):
            self._execute("AcquisitionStop")
        for feature, value in ("AcquisitionMode", "Continuous"), ("ChunkModeActive", "false"):
            with suppress(CameraError, InputError):
                self.set(feature, value)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def get(self, feature: str) -> str | None:
        """A feature's value; None if the camera lacks it or will not tell."""
        try:
            node = self.require(feature)
            return _text(_call(self._c.arv_gc_feature_node_get_value_as_string, node))
        except CameraSilentError:
            raise
        except (CameraError, InputError):
            return None

    def has(self, feature: str) -> bool:
        return bool(self._c.arv_device_get_feature(self._device, feature.encode(errors="replace")))

    def set(self, feature: str, value: str | None) -> None:
        """Give a feature a value or, without one, execute it as a command."""
        node = self.require(feature)
        try:
            if value is None:
                self._execute(feature)
            else:
                text = _spelled_like(self.get(feature), value).encode(errors="replace")
                _call(self._c.arv_gc_feature_node_set_value_from_string, node, text)
        except CameraSilentError as error:
            raise CameraSilentError(f"The camera does not answer for {feature} ({error})") from None
        except CameraError as error:
            given = feature if value is None else f"{feature}={value}"
            raise InputError(f"The camera refuses {given}: {error}.") from None

    def layout(self) -> FrameLayout:
        height, width, code = (
            _call(self._c.arv_camera_get_integer, self._camera, name)
            for name in (b"Height", b"Width", b"PixelFormat")
        )
        return FrameLayout.of(height, width, code, self.get("PixelFormat"))

    def is_triggered(self) -> bool:
        """Whether a trigger, such as an encoder, sets the pace."""
        if self.get("TriggerMode") == "On":
            return True
        selected = self.get("TriggerSelector")
        if selected is None:
            return False
        modes = []
        for trigger in _TRIGGERS:
            with suppress(InputError):  # the camera has no such trigger
                self.set("TriggerSelector", trigger)
                modes.append(self.get("TriggerMode"))
        with suppress(InputError):
            self.set("TriggerSelector", selected)
        return "On" in modes

    def stated_period_s(self) -> float | None:
        """By its frame rate, which many cameras obey only if a further feature is set."""
        with suppress(CameraError, ZeroDivisionError):
            period_s = 1 / _call(self._c.arv_camera_get_frame_rate, self._camera)
            return period_s if 0 < period_s < math.inf else None
        return None

    def start(self) -> None:
        c = self._c
        payload = _call(c.arv_camera_get_payload, self._camera)
        self._stream = _call(c.arv_camera_create_stream, self._camera, None, None)
        if self._gige:  # a frame comes in one burst, which the default size does not hold
            c.g_object_set(self._stream, b"socket-buffer-size", c_int(_SOCKET_BYTES), None)
        for _ in range(np.clip(_QUEUE_BYTES // max(1, payload), *_QUEUE_FRAMES)):
            c.arv_stream_push_buffer(self._stream, c.arv_buffer_new_allocate(payload))
        self._execute("AcquisitionStart")

    @contextmanager
    def next_frame(self, timeout_s: float) -> Iterator[CameraFrame | None]:
        """None after the timeout. The frame's bytes are ours only within the `with` block."""
        c = self._c
        buffer = c.arv_stream_timeout_pop_buffer(self._stream, round(timeout_s * 1e6))
        if not buffer:
            yield None
            return
        try:
            yield self._frame_in(buffer) if c.arv_buffer_get_status(buffer) == 0 else CameraFrame()
        finally:
            c.arv_stream_push_buffer(self._stream, buffer)

    def close(self) -> None:
        if self._stream is not None:
            if not self.vanished:
                with suppress(CameraError):
                    self._execute("AcquisitionStop")
            self._c.g_object_unref(self._stream)
        self._c.g_object_unref(self._camera)

    def _frame_in(self, buffer: int) -> CameraFrame:
        c, size, padding = self._c, c_size_t(), c_int()
        address = c.arv_buffer_get_data(buffer, byref(size))
        image = None
        if c.arv_buffer_get_payload_type(buffer) in _IMAGE_PAYLOADS:
            c.arv_buffer_get_image_padding(buffer, byref(padding), None)
            image = (
                c.arv_buffer_get_image_height(buffer),
                c.arv_buffer_get_image_width(buffer),
                c.arv_buffer_get_image_pixel_format(buffer),
            )
        return CameraFrame(
            np.asarray((ctypes.c_ubyte * size.value).from_address(address)),
            c.arv_buffer_get_frame_id(buffer),
            c.arv_buffer_get_timestamp(buffer),
            c.arv_buffer_get_system_timestamp(buffer) / 1e9,
            padding.value,
            image,
        )

    def require(self, feature: str) -> int:
        """The feature's node, or an InputError."""
        if node := self._c.arv_device_get_feature(self._device, feature.encode(errors="replace")):
            return node
        raise InputError(
            f"The camera has no feature {feature!r}; `arv-tool-0.8 features`, "
            "of the package aravis-tools-cli, lists them."
        )

    def _execute(self, command: str) -> None:
        _call(self._c.arv_camera_execute_command, self._camera, command.encode())


def _call(function: Any, *arguments: object) -> Any:
    """Call a function whose last argument receives a GError."""
    error = POINTER(_GError)()
    result = function(*arguments, byref(error))
    if error:
        text = _text(error.contents.message).rstrip(". ")
        of_device = error.contents.domain == library().arv_device_error_quark()
        kind = (
            CameraSilentError if of_device and error.contents.code in _UNANSWERED else CameraError
        )
        library().g_error_free(error)
        raise kind(text)
    return result


def _text(raw: bytes | None) -> str:
    """A camera chooses its own names, which must not reach a terminal as control characters."""
    return "".join(filter(str.isprintable, (raw or b"").decode(errors="replace")))


def _spelled_like(present: str | None, value: str) -> str:
    """Aravis silently reads "True" as false, and a word or "1,5" as some number."""
    if present in ("true", "false"):
        if value.lower() not in _BOOLEANS:
            raise CameraError("it must be true or false")
        return _BOOLEANS[value.lower()]
    if present is None or _number(present) is None:
        return value
    if (number := _number(value)) is None:
        raise CameraError("it must be a number")
    return str(int(number)) if number == int(number) else repr(number)


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return int(text, 0)
    with suppress(ValueError):
        return float(text) if math.isfinite(float(text)) else None
    return None
