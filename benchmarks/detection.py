"""Tables for docs/measurements.md. DATA is the folder of real scenes, by default HSI_DATA.

python -m benchmarks.detection [DATA]
"""

import os
import sys
from pathlib import Path

import numpy as np

from tests import real_data
from tests.detection import (
    alarms,
    auc,
    detected_at,
    final,
    implanted_auc,
    live,
    other_objects_auc,
    with_slick,
)

TARGET_SCENES = "abu-airport-1", "abu-airport-2", "abu-airport-3", "abu-beach-4", "hydice"


def table(*titles):
    print(f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|")


def row(name, *cells):
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def anomalies(scenes):
    table("detector", "mean AUC", "worst AUC", "detected at 0.01", "worst false alarms")
    for method in "spatial", "rx":
        for run in live, final:
            areas, shares, marked = [], [], []
            for cube, truth in scenes.values():
                images = run(cube, anomaly=True, anomaly_method=method)
                scores, detected = images["anomaly"], images["anomaly_detected"] > 0
                areas.append(auc(scores, truth))
                shares.append(detected_at(0.01, scores, truth))
                marked.append(detected[10:][~truth[10:]].mean())
            cells = f"{np.mean(areas):.3f}", f"{min(areas):.3f}", f"{np.mean(shares):.0%}"
            row(f"{method}, {run.__name__}", *cells, f"{max(marked):.4f}")


def events(scenes):
    table("threshold", "objects with an event", "false events in 100,000 pixels")
    pixels = sum(truth.size for _, truth in scenes.values())
    for name, value in *(("alarm_score", x) for x in (4, 5, 6, 7, 9)), ("anomaly_rate", 0.001):
        shares, false = np.transpose([alarms(*x, **{name: value}) for x in scenes.values()])
        flag = f"`--{name.replace('_', '-')} {value}`"
        row(flag, f"{shares.mean():.0%}", f"{1e5 * false.sum() / pixels:.0f}")


def slicks(scenes, data):
    table("share of the slick's spectrum", "median AUC", "RX's", "scenes with over 80% detected")
    for share in 1.0, 0.5, 0.2:
        areas, plain, found = [], [], 0
        for cube, truth in scenes.values():
            spectrum = real_data.usgs_draw(data, 1, cube.shape[2], seed=1)[0]
            mixed, slick = with_slick(cube, spectrum, share)
            judged, images = slick | ~truth, live(mixed, anomaly=True)
            areas.append(auc(images["anomaly"][judged], slick[judged]))
            scores = live(mixed, anomaly=True, anomaly_method="rx")["anomaly"]
            plain.append(auc(scores[judged], slick[judged]))
            found += images["anomaly_detected"][slick].mean() > 0.8
        medians = f"{np.median(areas):.3f}", f"{np.median(plain):.3f}"
        row(f"{share:.0%}", *medians, f"{found} of {len(scenes)}")


def targets(scenes, data):
    table("detector", "other objects", "cloth at 10%", "worst cloth")
    cube, cloths = real_data.muufl(data)
    for method in "mf", "ace":
        for run in live, final:
            options = {"target_method": method}
            objects = [other_objects_auc(run, *scenes[name], **options) for name in TARGET_SCENES]
            mixed = [[implanted_auc(run, cube, x, n, **options) for n in range(10)] for x in cloths]
            areas = np.mean(mixed), np.mean(mixed, axis=1).min()
            row(
                f"{method}, {run.__name__}", f"{np.mean(objects):.3f}", *(f"{x:.4f}" for x in areas)
            )


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["HSI_DATA"])
    airborne = real_data.anomaly_scenes(folder)
    anomalies(airborne)
    events(airborne)
    slicks(airborne, folder)
    targets(airborne, folder)
