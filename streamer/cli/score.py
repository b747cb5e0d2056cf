"""streamer score"""

import json
from pathlib import Path
from typing import Any

import click

from deadlines import printable
from streamer.errors import InputError
from streamer.job.flags import FILE

_SHARES = "accuracy", "balanced_accuracy", "accuracy_by_majority", "recall", "precision"
_MATCHED = {"name": "by name", "assignment": "by the best assignment, one to one"}
_MOST_CONFUSIONS = 10


@click.command("score", short_help="Compare a product with a reference.")
@click.argument("product", type=FILE)
@click.option(
    "--abundances",
    type=FILE,
    metavar="FILE",
    help="An image with a band for each class, or points with their fractions.",
)
@click.option("--labels", type=FILE, metavar="FILE", help="An image of labels, or shapes.")
@click.option("--names", metavar="NAME,NAME", help="The names of the labels 1, 2 and so on.")
@click.option(
    "--image",
    metavar="NAME",
    help="The class map to compare with the labels.  [default: identified, or else classes]",
)
@click.option("--spectra", type=FILE, metavar="FILE", help="The materials' true spectra.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    product: Path,
    abundances: Path | None,
    labels: Path | None,
    names: str | None,
    image: str | None,
    spectra: Path | None,
    as_json: bool,
) -> None:
    """Say how far PRODUCT is from each reference that is given.

    \b
    Example:
      streamer score out/flight --labels truth.tif
    """
    if not (abundances or labels or spectra):
        raise InputError("Give a reference with --abundances, --labels or --spectra.")
    if (names or image) and not labels:
        raise InputError("--names and --image need --labels.")
    from streamer.scoring.score import score

    listed = names.split(",") if names else []
    scores, notes = score(product, abundances, labels, spectra, listed, image)
    if as_json:
        click.echo(json.dumps(scores | {"notes": notes}, indent=2))
        return
    lines = [line for kind, each in scores.items() for line in _in_words(kind, each)]
    click.echo("\n".join(map(printable, lines + [f"note: {note}" for note in notes])))


def _in_words(kind: str, score: dict[str, Any]) -> list[str]:
    figures = {key: x for key, x in score.items() if isinstance(x, int | float)}
    lines = [f"{kind}, matched {_MATCHED[score['matched_by']]}"]
    lines += ["  " + ", ".join(f"{_heading(key)} {_cell(key, x)}" for key, x in figures.items())]
    rows = [list(map(_heading, score["classes"][0]))]
    rows += [[_cell(*item) for item in each.items()] for each in score["classes"]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    names = [each["name"] for each in score["classes"]] + ["no label's class"]
    mistakes = [
        (count, f"  {count:,} pixels of {names[label]} are taken for {names[called]}")
        for label, counts in enumerate(score.get("confusion", ()))
        for called, count in enumerate(counts)
        if count and called != label
    ]
    return lines + [line for _, line in sorted(mistakes, reverse=True)[:_MOST_CONFUSIONS]]


def _heading(key: str) -> str:
    return key.removesuffix("_deg").replace("_", " ").replace("rmse", "RMSE")


def _cell(key: str, value: Any) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, list):
        return " + ".join(value[:3]) + " + ..." * (len(value) > 3)
    if key.endswith("_deg"):
        return f"{value:.2f} deg"
    if key in _SHARES:
        return f"{value:.1%}"
    return f"{value:.3f}" if isinstance(value, float) else str(value)
