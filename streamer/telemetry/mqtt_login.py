"""Where an MQTT broker is, and who we are to it."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn
from urllib.parse import unquote, urlsplit

from streamer.errors import InputError
from streamer.formats.text import read_text

PASSWORD_VARIABLE = "HSI_MQTT_PASSWORD"
DEFAULT_PREFIX = "hsi-streamer/events"
_LONGEST_TEXT = 1000  # characters of a topic or a client id
_TOPIC_RULE = f"up to {_LONGEST_TEXT} characters of text without + or #"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker(NamedTuple):
    host: str
    port: int
    tls: bool
    user: str | None
    prefix: str

    @classmethod
    def at(cls, url: str) -> "Broker":
        form = "--mqtt takes mqtt://[USER@]HOST[:PORT][/TOPIC], or mqtts:// for TLS"
        try:
            parts = urlsplit(url)
            port, host = parts.port, (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise InputError(f"{form}.") from None
        if parts.password is not None:
            raise InputError(
                "Other users can read a command line, so --mqtt takes no password: "
                f"use --mqtt-password-file or {PASSWORD_VARIABLE}."
            )
        prefix = unquote(parts.path).strip("/") or DEFAULT_PREFIX
        if parts.scheme not in _PORTS or not host or port == 0:
            raise InputError(f"{form}.")
        if "#" in url or not _is_topic(prefix):
            raise InputError(f"The topic of --mqtt is {_TOPIC_RULE}.")
        user = unquote(parts.username) if parts.username else None
        return cls(host, port or _PORTS[parts.scheme], parts.scheme == "mqtts", user, prefix)


@dataclass(frozen=True)
class Login:
    """The options --mqtt-NAME, by NAME."""

    password_file: Path | None = None
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    client_id: str | None = None
    status: str | None = None  # the topic that says whether we are connected

    def __post_init__(self) -> None:
        if self.status is not None and not _is_topic(self.status):
            raise InputError(f"The topic of --mqtt-status is {_TOPIC_RULE}.")
        if self.client_id is not None and not _is_text(self.client_id):
            raise InputError(f"--mqtt-client-id is up to {_LONGEST_TEXT} characters of text.")
        if self.key and not self.cert:
            raise InputError("--mqtt-key needs --mqtt-cert.")

    def password_for(self, broker: Broker) -> str | None:
        if self.password_file is None:
            return os.environ.get(PASSWORD_VARIABLE)
        if not broker.user:
            raise InputError("A password needs a user: --mqtt mqtts://USER@HOST.")
        return read_text(self.password_file, 2**16).rstrip("\r\n")

    def tls_for(self, broker: Broker) -> ssl.SSLContext | None:
        if not broker.tls:
            if self.ca or self.cert:
                raise InputError(
                    "--mqtt-ca and --mqtt-cert are for TLS, so --mqtt must begin with mqtts://."
                )
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except OSError as error:
            raise InputError(f"--mqtt-ca cannot use {self.ca}: {error}") from None
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, _refuse_passphrase)
        except OSError as error:
            key = self.key or "the same file"
            raise InputError(
                f"--mqtt-cert cannot use {self.cert} with the private key in {key}: {error}"
            ) from None
        return context


def _refuse_passphrase() -> NoReturn:
    """OpenSSL would otherwise ask at the terminal, which a daemon does not have."""
    raise InputError("The private key of --mqtt-cert must not have a passphrase.")


def _is_text(text: str) -> bool:
    return text.isprintable() and 0 < len(text) <= _LONGEST_TEXT


def _is_topic(text: str) -> bool:
    return _is_text(text) and "+" not in text and "#" not in text
