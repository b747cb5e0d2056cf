"""streamer keygen"""

from pathlib import Path

import click

from streamer.job.flags import FILE


@click.command("keygen", short_help="Make a key pair for an encrypted link.")
@click.argument("names", nargs=-1, required=True, type=FILE, metavar="NAME...")
def command(names: tuple[Path, ...]) -> None:
    """Write NAME.key, a secret for --key, and NAME.pub, for others' --allow or --peer.

    \b
    Example:
      streamer keygen keys/sensor keys/processor
    """
    from streamer.wire.keys import write_key_pair

    for name in names:
        secret_file, public_file = write_key_pair(name)
        click.echo(f"wrote {secret_file} (keep it secret) and {public_file} (hand it out)")
