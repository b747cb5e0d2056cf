"""The page's small building blocks. Whatever a user named passes through `text`."""

from collections.abc import Iterable
from html import escape
from pathlib import Path

from deadlines import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def text(value: object) -> str:
    """Safe between tags and in a quoted attribute."""
    return escape(printable(str(value)))


def document(title: str, parts: Iterable[str]) -> str:
    """One file with no script, which asks for nothing from outside."""
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    head = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width,initial-scale=1">',
        f'<title>{text(title)}</title><link rel="icon" href="data:,">',
        f"<style>{style}</style></head><body>",
    )
    return "\n".join((*head, *parts, "</body></html>\n"))


def section(title: str, body: str) -> str:
    return f"<section><h2>{title}</h2>{body}</section>"


def panel(title: str, body: str, aside: str = "") -> str:
    return f'<div class="panel"><div class="head"><h3>{title}</h3>{aside}</div>{body}</div>'


def facts(rows: Iterable[tuple[str, object]]) -> str:
    cells = "".join(f"<dt>{text(label)}</dt><dd>{text(value)}</dd>" for label, value in rows)
    return f"<dl>{cells}</dl>" if cells else ""


def legend(keys: dict[str, str]) -> str:
    """From a style class to its meaning."""
    items = "".join(f'<span><i class="{name}"></i>{words}</span>' for name, words in keys.items())
    return f'<div class="legend">{items}</div>'


def meter(share: float, kind: str = "") -> str:
    width = 100 * min(max(share, 0), 1)
    return f'<div class="meter"><i class="{kind}" style="width:{width:.1f}%"></i></div>'
