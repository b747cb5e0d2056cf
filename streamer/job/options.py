"""The options that several commands share, each with its group in the help.

Those of the algorithms and the built-in stages are declared in gpu_stages. An option of one
command stands in that command's module. Light to import: every command reads this.
"""

import click

from gpu_stages.registry import STAGE_OPTIONS
from gpu_stages.settings import Settings
from streamer.endpoints import DEFAULT_LIVE_ENDPOINT
from streamer.job import flags
from streamer.job.flags import FILE, OFF, POSITIVE, FiniteRange, Flag, flags_of
from streamer.job.flight import file_or_number, file_or_url
from streamer.scene_info import MAX_LINES

_UNITS = click.Choice(["nm", "um", "cm-1"])

# These become the keywords of open_source.
READING = [
    Flag(
        "reading",
        "--variable NAME",
        "The cube among the arrays of a MATLAB, .npz, HDF5 or NetCDF file.",
    ),
    Flag("reading", "--shape LINESxSAMPLES", "The scene's size, where the file does not tell it."),
    Flag(
        "reading",
        "--axes ORDER",
        "The order of the stored axes, such as bands,lines,samples, if the file does not tell it.",
    ),
    Flag(
        "reading",
        "--wavelengths FILE",
        "A table or an ENVI header with the band centres, for a cube that has none.",
    ),
    Flag(
        "reading",
        "--wavelength-unit",
        "Of the file's band centres, if it states none.",
        shown="nm or um, by their size",
        type=_UNITS,
    ),
]

BANDS = Flag(
    "cleaning",
    "--bands RANGES",
    "Use only these, by 0-based index or wavelength: 3-102,115-147 or 2000-2450nm.",
    common=True,
)
MASK = Flag(
    "cleaning", "--mask FILE", "An image that is 0 at pixels to leave out, or shapes to keep."
)

# A sensor adds these poses to its lines. A processor, or unmix, does so where the sensor has not.
NAVIGATION = [
    Flag(
        "flight",
        "--navigation",
        "Poses that do not come with the lines: a log, or MAVLink such as udpin:127.0.0.1:14550.",
        type=file_or_url,
        metavar="FILE|URL",
    ),
    Flag(
        "flight",
        "--navigation-offset",
        "Add this to the times of those poses.",
        shown=0,
        type=float,
        metavar="SECONDS",
    ),
]

# These become the keywords of Pipeline.
UNMIXING = [
    *flags_of(Settings, "algorithms"),
    Flag(
        "algorithms",
        "--backend",
        "Where the per-pixel work is done.",
        shown="auto",
        type=click.Choice(["auto", "cpu", "cuda"]),
    ),
    BANDS,
    Flag(
        "cleaning",
        "--bin-bands N",
        "Average each N neighbouring bands before anything else, for speed.",
        type=int,
    ),
    MASK,
    Flag("cleaning", "--dark FILE", "Lines taken with the shutter closed.", common=True),
    Flag(
        "cleaning",
        "--white FILE",
        "Lines of a white panel: raw counts become reflectance, column by column.",
        common=True,
    ),
    Flag(
        "spectra",
        "--library FILE",
        "Name each endmember by its nearest spectra in a file or folder. Repeatable.",
        common=True,
        multiple=True,
    ),
    Flag(
        "spectra",
        "--materials FILE",
        "Known materials: spectra that share a name are one class, with one abundance.",
        common=True,
    ),
    Flag(
        "spectra",
        "--spectra-unit",
        "Of the band centres in files of spectra that state none.",
        shown="nm or um, by their size",
        type=_UNITS,
    ),
    Flag(
        "spectra",
        "--model FILE",
        "A model from `streamer teach`, which gives each pixel its class and quantities.",
        common=True,
    ),
    Flag(
        "spectra",
        "--class-column NAME",
        "The column of the materials' table that holds the classes.",
    ),
    Flag(
        "spectra",
        "--match",
        "Name by the whole shape, by absorptions, or by those where they are clear.",
        shown="auto with --preset accurate, or else angle",
        type=click.Choice(["angle", "absorptions", "auto"]),
    ),
    Flag(
        "spectra",
        "--match-angle DEGREES",
        "A spectrum farther than this from the known ones is unknown.",
        shown="up to 10",
        type=POSITIVE,
    ),
    Flag(
        "spectra",
        "--match-brightness FACTOR",
        "So is a reflectance that is this many times darker or brighter.",
        shown=4,
        type=FiniteRange(min=1, min_open=True),
    ),
    Flag(
        "spectra",
        "--fixed-endmembers FILE",
        "Unmix with these spectra, such as an earlier endmembers.csv, and extract none.",
    ),
    Flag(
        "spectra",
        "--fixed-scale FACTOR",
        "Multiply the fixed endmembers, or the materials' or model's spectra, by this.",
        shown="to the scene's scale",
        type=POSITIVE,
    ),
    *(flag for options in STAGE_OPTIONS.values() for flag in flags_of(options, "stages")),
    Flag(
        "stages",
        "--stage stages FILE.py:Class",
        "Run a stage of your own, also given as package.module:Class. Repeatable.",
        type=flags.stage,
        multiple=True,
    ),
    Flag(
        "stages",
        "--stage-option stage_options STAGE.KEY=VALUE",
        "Set an option of such a stage. Repeatable.",
        multiple=True,
    ),
    Flag(
        "flight",
        "--fov",
        "The camera's whole swath. With --ground, events get positions and products a map.",
        type=POSITIVE,
        metavar="DEGREES",
    ),
    Flag(
        "flight",
        "--ground",
        "The ground's height in the datum of the altitudes, or a raster of it.",
        type=file_or_number,
        metavar="METRES|DEM",
    ),
    Flag("flight", "--flip-samples", "Sample 0 is on the right, not on the left.", is_flag=True),
    Flag(
        "flight",
        "--boresight",
        "The camera's roll, pitch and yaw on the platform, in degrees.",
        shown="0,0,0",
        metavar="R,P,Y",
    ),
    *NAVIGATION,
    Flag(
        "products",
        "--format",
        "Of the product's images.",
        shown="envi",
        type=click.Choice(["envi", "geotiff"], case_sensitive=False),
    ),
]

OUT = Flag(
    "products",
    "--out -o DIR",
    "Folder in which each scene gets a folder.",
    common=True,
    default="out",
)

# What a processor keeps on disk.
STORAGE = [
    Flag(
        "products",
        "--products",
        "With off, keep no lines: there are only live results, events and reports.",
        type=click.Choice(["on", OFF]),
        default="on",
    ),
    Flag(
        "products",
        "--keep SIZE",
        "Remove a stream's oldest products once together they exceed this, such as 20GB.",
        type=flags.size,
    ),
    Flag(
        "products",
        "--live-first",
        "When products fall behind or the disk is full, give up products, not live results.",
        is_flag=True,
    ),
    Flag(
        "products",
        "--max-loss SECONDS|off",
        "Save lines to disk so that a power cut costs at most this much of a scene.",
        type=flags.NumberOrOff(0.1, 3600),
        default=10,
    ),
]

JSON = Flag("live", "--json json_lines", "Print JSON lines, not text.", is_flag=True)
LOG_JSON = Flag("live", "--log-json", "Log one JSON object a line.", is_flag=True)
NO_DASHBOARD = Flag(
    "live", "--no-dashboard", "Print plain lines, even on a terminal.", common=True, is_flag=True
)

# These become the keywords of observing.
PUBLISHING = [
    Flag(
        "live",
        "--publish ENDPOINT|off",
        "Where dashboards and subscribers attach.",
        shown=f"{DEFAULT_LIVE_ENDPOINT}, or a free port if that is taken",
    ),
    Flag("live", "--publish-also", "Where the dashboard of run attaches.", hidden=True),
    Flag("live", "--metrics HOST:PORT", "Serve Prometheus metrics there."),
    Flag(
        "live",
        "--mqtt URL",
        "Send events to a broker: mqtt://[USER@]HOST[:PORT][/TOPIC], or mqtts:// for TLS.",
    ),
    Flag(
        "live",
        "--mqtt-password-file FILE",
        "Holds that user's password.",
        shown="the variable HSI_MQTT_PASSWORD",
    ),
    Flag(
        "live", "--mqtt-ca FILE", "The certificate that signed the broker's.", shown="the system's"
    ),
    Flag("live", "--mqtt-cert", "Our own certificate, for a broker that asks for one.", type=FILE),
    Flag("live", "--mqtt-key", "Its private key.", shown="in the same file", type=FILE),
    Flag("live", "--mqtt-client-id", "Our name at the broker.", shown="random", metavar="ID"),
    Flag("live", "--mqtt-status", "Keep online or offline in this topic.", metavar="TOPIC"),
    JSON,
]

# Those of `process` that `run` passes on.
PROCESSOR = [
    OUT,
    *UNMIXING,
    Flag(
        "deadlines",
        "--line-deadline TIME",
        "Latency past which a line is late, in seconds or such as 20ms.",
        shown="8.3 ms, or the line period if longer",
        type=flags.Duration(1e-6),
    ),
    Flag(
        "deadlines",
        "--max-late FRACTION",
        "Share of late lines that a scene may have and still meet its deadline.",
        type=FiniteRange(0, 1),
        default=0.05,
    ),
    Flag(
        "deadlines",
        "--stage-timeout SECONDS",
        "Drop a stage of your own that takes this long for one line.",
        type=POSITIVE,
        default=5.0,
    ),
    Flag(
        "deadlines",
        "--max-lag SECONDS",
        "Put fresh lines before those that are this old, and mark old results as replayed.",
        type=POSITIVE,
        default=1.0,
    ),
    Flag(
        "products",
        "--scene-lines N",
        "Cut a long or endless stream into scenes of N lines.",
        type=click.IntRange(1, MAX_LINES),
    ),
    Flag(
        "products",
        "--save-live",
        "Also keep what went out live, as images in each product's folder live.",
        is_flag=True,
    ),
    Flag("products", "--record DIR", "Also keep each scene's raw lines there, as an ENVI image."),
    *STORAGE,
    Flag(
        "products",
        "--memory MB",
        "For lines that await the final pass; more go to disk.",
        type=FiniteRange(0, 2**30),
        default=320,
    ),
    *PUBLISHING,
    LOG_JSON,
]

# What secures a socket. streamer.wire.load_keys takes key, allow and peer.
KEY = Flag(
    "sockets", "--key FILE", "Our secret key, from keygen. With it, every socket is encrypted."
)
ALLOW = Flag(
    "sockets",
    "--allow PATH",
    "A file or folder of public keys that may connect, besides our own. Repeatable.",
    type=FILE,
    multiple=True,
)
PEER = Flag(
    "sockets", "--peer FILE", "The public key of the daemon that we connect to.", shown="our own"
)
INSECURE = Flag(
    "sockets", "--insecure", "Listen beyond this machine although there is no key.", is_flag=True
)
LISTENING = [KEY, ALLOW, INSECURE]
CONNECTING = [KEY, PEER]

# Of the commands that attach to a running processor.
PUBLISHER = Flag(
    "sockets", "--connect ENDPOINT", "Where the processor publishes.", default=DEFAULT_LIVE_ENDPOINT
)
