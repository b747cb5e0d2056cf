"""CURVE keys and their files. A key is 40 characters of Z85."""

import os
import re
import stat
import struct
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq
from zmq.utils import z85

from streamer.errors import InputError
from streamer.runtime.system import WINDOWS, create_with_mode

StrPath = str | os.PathLike[str]

_MAX_FILE_BYTES = 2**20
_KEY_LINE = re.compile(r"(?P<kind>public|secret)\s+(?P<key>\S{40})(\s.*)?")


@dataclass(frozen=True)
class Keys:
    """One party's key pair, those who may connect to it, and the one it connects to."""

    public: bytes
    secret: bytes = field(repr=False)
    allowed: frozenset[bytes]
    peer: bytes

    @classmethod
    def load(
        cls, key: StrPath, allow: StrPath | Iterable[StrPath] = (), peer: StrPath | None = None
    ) -> Self:
        """key is a secret key's file; allow, files or folders of public keys; peer, one such file.

        Our own key is always allowed and is the default peer, so one shared file is enough.
        """
        secret = _only_key(Path(key), "secret")
        public = zmq.curve_public(secret)
        places = [allow] if isinstance(allow, str | os.PathLike) else allow
        allowed = {public}.union(*(_public_keys(Path(place)) for place in places))
        peer_key = public if peer is None else _only_key(Path(peer), "public")
        return cls(public, secret, frozenset(allowed), peer_key)


def load_keys(
    key: StrPath | None, allow: Iterable[StrPath] = (), peer: StrPath | None = None
) -> Keys | None:
    """The keys that --key, --allow and --peer name; None without any."""
    if key is not None:
        return Keys.load(key, allow, peer)
    if allow or peer is not None:
        raise InputError("--allow and --peer need --key, a secret key from streamer keygen.")
    return None


def write_key_pair(stem: Path) -> tuple[Path, Path]:
    """Make STEM.key, which only its owner may read, and STEM.pub. Nothing is overwritten."""
    if stem.name in ("", "..") or stem.is_dir():
        raise InputError(f"{stem} is a folder; name the key too, as in {stem / 'sensor'}.")
    name = stem.name.removesuffix(".key")
    secret_file, public_file = stem.with_name(f"{name}.key"), stem.with_name(f"{name}.pub")
    for path in secret_file, public_file:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already, and a key is never overwritten.")
    public, secret = zmq.curve_keypair()
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        create_with_mode(secret_file, 0o600, b"# Keep this file to yourself.\nsecret %s\n" % secret)
        create_with_mode(public_file, 0o644, b"public %s\n" % public)
    except OSError as error:
        if not isinstance(error, FileExistsError):  # half a pair would block the next attempt
            for path in secret_file, public_file:
                with suppress(OSError):
                    path.unlink()
        raise InputError(f"Cannot write the key {stem}: {error.strerror}.") from None
    return secret_file, public_file


def _public_keys(place: Path) -> list[bytes]:
    files = sorted(place.glob("*.pub")) if place.is_dir() else [place]
    if not files:
        raise InputError(f"{place} holds no public key (*.pub).")
    return [key for file in files for key in _read_keys(file, "public")]


def _only_key(path: Path, kind: str) -> bytes:
    keys = _read_keys(path, kind)
    if len(keys) > 1:
        raise InputError(f"{path} holds {len(keys)} keys where one is needed.")
    return keys[0]


def _read_keys(path: Path, kind: str) -> list[bytes]:
    try:
        with path.open("rb") as file:
            mode = stat.S_IMODE(os.fstat(file.fileno()).st_mode)
            text = file.read(_MAX_FILE_BYTES).decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read the key {path}: {error.strerror}.") from None
    keys = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        match = _KEY_LINE.fullmatch(line)
        if not match or not _is_z85(match["key"]):  # the line is not shown: it may be a secret
            raise InputError(f"Line {number} of {path} is not a key from streamer keygen.")
        if match["kind"] != kind:
            raise InputError(f"{path} holds a {match['kind']} key where a {kind} one is needed.")
        keys.append(match["key"].encode())
    if not keys:
        raise InputError(f"{path} holds no key.")
    if kind == "secret" and mode & 0o077 and not WINDOWS:  # whose files have no such mode
        raise InputError(
            f"The secret key {path} is open to other users (mode {mode:o}): chmod 600 it."
        )
    return keys


def _is_z85(text: str) -> bool:
    try:
        return len(z85.decode(text)) == 32
    except (KeyError, ValueError, struct.error):
        return False
