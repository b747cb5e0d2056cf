"""The page that `teach` writes beside a model."""

from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.taught.regression import Calibrated
from streamer.formats import Spectra
from streamer.formats.palette import material_colours
from streamer.job.examples import Labelled, Picture
from streamer.job.teach_model import TaughtLesson, sentences_of, table_of
from streamer.reports.charts import SIDE, Axis, chart, curve
from streamer.reports.markup import document, panel, section, text
from streamer.reports.scene_panels import MOST_BOXES, framed, spectra_panel

MOST_PICTURES = 12
MOST_CONFUSED = 24  # classes; a larger table cannot be read


def teaching_page(name: str, lesson: TaughtLesson, labelled: Labelled) -> str:
    model, report = lesson.model, lesson.report
    colours = material_colours(len(model.names))
    tags = report["method"], f"{model.used.sum()} bands", f"--max-unknown {report['max_unknown']:g}"
    items = "".join(f"<li>{text(tag)}</li>" for tag in tags)
    parts = [f"<header><h1>{text(name)}</h1><ul>{items}</ul></header>"]
    if report["doubts"]:
        doubts = _paragraphs([doubt[0].upper() + doubt[1:] for doubt in report["doubts"]])
        heading = "<h2>It cannot know how well it will do</h2>"
        parts.append(f'<div class="panel warnings">{heading}{doubts}</div>')
    parts.append(section("On objects that were left out in turn", _judgement(report)))
    for test in report["tests"]:
        parts.append(section(f"On {text(test['file'])}, which was not taught", _judgement(test)))
    if lesson.calibrations:
        charts = "".join(map(_calibration, lesson.calibrations))
        parts.append(section("Quantities", f'<div class="pair">{charts}</div>'))
    means = Spectra(model.names, model.on_bands(len(model.used)).means, model.wavelengths_nm)
    taught = spectra_panel("Mean spectra", means, list(map(tuple, colours.tolist())))
    if pictures := labelled.pictures[:MOST_PICTURES]:
        panels = "".join(_picture(each, lesson, colours) for each in pictures)
        taught += f'<div class="maps">{panels}</div>'
        taught += "<small>A box marks an object that was misnamed or lost when left out.</small>"
    if report["notes"]:
        taught += panel("Notes", _paragraphs(report["notes"]))
    return document(name, [*parts, section("What was taught", taught)])


def _paragraphs(sentences: list[str]) -> str:
    return "".join(f"<p>{text(sentence)}</p>" for sentence in sentences)


def _table(rows: list[list[Any]], styles: list[list[str]] | None = None) -> str:
    html = "".join(f"<th>{text(heading)}</th>" for heading in rows[0])
    for number, (name, *cells) in enumerate(rows[1:]):
        html += f"</tr><tr><th>{text(name)}</th>"
        for place, cell in enumerate(cells):
            html += f"<td{styles[number][place] if styles else ''}>{text(cell)}</td>"
    return f'<div class="counts"><table><tr>{html}</tr></table></div>'


def _judgement(report: dict[str, Any]) -> str:
    html = f'<div class="panel">{_paragraphs(sentences_of(report))}</div>'
    if not table_of(report):
        return html
    html += panel("By class", _table(table_of(report)))
    names = [row["name"] for row in report["classes"]]
    if not 1 < len(names) <= MOST_CONFUSED:
        return html
    rows, styles = [["", *names, UNKNOWN]], []
    for kind, counts in enumerate(report["object_confusion"]):
        if total := sum(counts):
            rows.append([names[kind], *(count or "" for count in counts)])
            states = ["holds" if place == kind else "fails" for place in range(len(counts))]
            cells = zip(states, counts, strict=True)
            styles.append([f' class="{x}" style="--share:{n / total:.0%}"' for x, n in cells])
    return html + panel("What the objects of each row were taken for", _table(rows, styles))


def _calibration(calibrated: Calibrated) -> str:
    name = text(calibrated.regression.name)
    limits = calibrated.regression.limits
    x, y = Axis("measured", *limits), Axis("found, with the object left out", *limits)
    points = np.column_stack([x.place(calibrated.truth), y.place(calibrated.left_out)])
    dots = "".join(curve(point[:1], point[1:]) for point in points)
    shapes = f'<path class="limit" d="M0 {SIDE}L{SIDE} 0"/><path class="dots" d="{dots}"/>'
    return panel(name, chart(x, y, shapes, f"Found against measured {name}"))


def _picture(picture: Picture, lesson: TaughtLesson, colours: np.ndarray) -> str:
    """Grey, with each object in the colour of its label."""
    levels = np.maximum(np.nan_to_num(picture.brightness), 0)
    grey = np.sqrt(np.minimum(levels / (np.quantile(levels, 0.995) or 1), 1))[..., None]
    known = (picture.objects >= 0) & (picture.objects < len(lesson.truth))
    objects = np.where(known, picture.objects, 0)  # and no object has the number 0
    truth = lesson.truth[objects]
    rgb = np.where(truth[..., None] >= 0, colours[truth] * (0.35 + 0.65 * grey), 255 * grey)
    wrong = np.where(lesson.named[objects] != truth, objects, 0)
    height, width = objects.shape
    boxes = [
        f'<b style="top:{rows.start / height:.2%};left:{columns.start / width:.2%};'
        f"height:{(rows.stop - rows.start) / height:.2%};"
        f'width:{(columns.stop - columns.start) / width:.2%}"></b>'
        for rows, columns in filter(None, ndimage.find_objects(wrong))
    ]
    image = Image.fromarray(rgb.astype(np.uint8))
    marked = framed(image, picture.shape, "The labelled recording", "".join(boxes[:MOST_BOXES]))
    return panel(text(picture.name), marked)
