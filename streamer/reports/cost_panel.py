"""The page's table of what each step cost."""

from deadlines.costs import Cost
from deadlines.text import cost_cell
from streamer.reports.markup import meter, section, text


def costs(rows: list[Cost], has_live: bool, room: str = "") -> str:
    """A column for each step, as in Table 2 of Sánchez and Plaza (2011). Empty without any."""
    if not rows:
        return ""
    whole = Cost("", "all", sum(x.live_ms for x in rows), sum(x.final_ms for x in rows))
    columns = [*rows, whole]
    times = {"final": [x.final_ms for x in columns]}
    if has_live:
        times = {"live": [x.live_ms for x in columns], **times}
        times["both"] = [x.total_ms for x in columns]
    table = "<tr><th>ms</th>" + "".join(f"<th>{text(x.label)}</th>" for x in columns) + "</tr>"
    for name, values in times.items():
        table += f"<tr><th>{name}</th>{''.join(f'<td>{cost_cell(ms)}</td>' for ms in values)}</tr>"
    shares = (x.total_ms / whole.total_ms for x in rows)
    cells = "".join(f"<td>{share:.0%}{meter(share, 'working')}</td>" for share in shares)
    table += f"<tr><th>share</th>{cells}<td></td></tr>"
    remark = room and f"<p>{text(room)}</p>"
    body = f'<div class="panel costs"><div><table>{table}</table></div>{remark}</div>'
    return section("What each step cost", body)
