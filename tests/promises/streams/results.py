"""What a processor made of a stream, as plain values, and how far two such results differ.

To record them from a checkout of a release:

    python -m tests.promises.streams.results CHECKOUT
"""

import json
import lzma
import math
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import msgpack
import numpy as np

from tests.promises.streams.scripts import STREAMS, Start

RECORDED = Path(__file__).parent / "d16abc4.json.xz"
ROOT = Path(__file__).parents[3]
KEPT_EVERY = 13  # of a line's samples; the mean of all stands for the others
PLACE_KEYS = "scene", "key", "row", "stream_row", "time", "replayed", "meta", "output_rows"
REPORT_KEYS = "scene", "shape", "complete", "start_time", "end_time", "solvers", "endmembers"
REPORT_KEYS += "outputs", "left_out", "lines", "lost_rows"
STREAM_KEYS = "scene_id", "first_row", "skipped_rows", "also_in", "too_late"
ENVI_TYPES = {"1": "u1", "2": "<i2", "3": "<i4", "4": "<f4", "5": "<f8", "12": "<u2", "13": "<u4"}


def play(folder, names, checkout=ROOT):
    """By name, the result of each stream with the product in that checkout."""
    paths = os.pathsep.join([str(checkout), str(ROOT)])
    command = [sys.executable, "-P", "-m", "tests.promises.streams.player", folder, *names]
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-4000:]
    return {name: result_in(Path(folder, name), STREAMS[name]) for name in names}


def recorded():
    return json.loads(lzma.decompress(RECORDED.read_bytes()))


def result_in(folder, stream):
    heard = pickle.loads((folder / "heard").read_bytes())
    messages = {b"line": [], b"event": [], b"history": []}
    for topic, packed, *buffers in heard["messages"]:
        message = msgpack.unpackb(packed)
        for (name, dtype, shape), buffer in zip(message.pop("arrays"), buffers, strict=True):
            message[name] = np.frombuffer(buffer, dtype).reshape(shape)
        messages[topic].append(message)
    lines = messages[b"line"]
    finished = [
        scene for each in messages[b"history"] if each["goodbye"] for scene in each["scenes"]
    ]
    finished_keys = ["name", "key", "verdict", "folder", "complete", "error"]
    stream_keys = list(STREAM_KEYS)
    if stream.exact_lines == math.inf:  # these two tie a product to the last live model
        finished_keys.append("final_index")
        stream_keys.append("material_ids")
    products = sorted(path for path in (folder / "out").glob("[!.]*") if path.is_dir())
    logged = _json_lines(folder / "out" / "events.jsonl")
    result = {
        "exit_codes": heard["exit_codes"],
        "places": [_only(PLACE_KEYS, line) for line in lines],
        "lines": [line for number, line in enumerate(lines) if number < stream.exact_lines],
        "events": [message["event"] for message in messages[b"event"]],
        "logged_events": [x for x in logged if x["state"] != "gap"],  # the release had no gaps
        "acknowledgements": [_acknowledgement(*each) for each in heard["acknowledgements"]],
        "finished": [_only(finished_keys, scene) for scene in finished],
        "products": [_product(path, stream_keys) for path in products],
        "misnumbered": misnumbered(lines),
    }
    if stream.exact_lines < math.inf:
        result["errors"] = errors_of(lines[stream.exact_lines :], stream)
    if stream.is_refined:
        result["errors"]["final_angle_deg"] = _take_refined(result, stream.scene)
    return _plain(result)


def misnumbered(lines):
    """Stream rows at which `model` does not count a cut's endmembers from 1."""
    wrong, latest = [], {}
    for line in lines:
        before = latest.get(line["key"])
        if before is None or (line["replayed"] and not before["replayed"]):
            right = line["model"] == 1
        elif np.array_equal(line["endmembers"], before["endmembers"]):
            right = line["model"] >= before["model"]
        else:
            right = line["model"] > before["model"]
        if not right:
            wrong.append(line["stream_row"])
        latest[line["key"]] = line
    return wrong


def _take_refined(result, scene):
    """Remove the values that follow from the final endmembers, and give their mean angle."""
    truth = scene.spectra / np.linalg.norm(scene.spectra, axis=1, keepdims=True)
    angles = []
    for product in result["products"]:
        spectra = np.array(product["endmembers.sli"]["rows"], float)[..., 0]
        cosines = spectra @ truth.T / np.linalg.norm(spectra, axis=1, keepdims=True)
        angles.extend(np.degrees(np.arccos(cosines.max(axis=0).clip(max=1))))
        product["report"]["endmembers"] = len(spectra)
        for name in product:
            if name.endswith((".img", ".sli")):
                product[name]["rows"] = len(product[name]["rows"])
    for told in result["acknowledgements"]:
        if told["carry"]:
            told["carry"]["final"] = len(told["carry"]["final"])
    return float(np.mean(angles))


def errors_of(lines, stream):
    """How far the lines are from the truth. An endmember stands for the material nearest to it."""
    scenes = {x.scene_id: x.scene for x in stream.steps if isinstance(x, Start)}
    spectra = stream.scene.spectra
    truth = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    share_errors, angles, ids = [], [], set()
    for line in lines:
        endmembers = line["endmembers"].astype(float)
        lengths = np.linalg.norm(endmembers, axis=1, keepdims=True)
        cosines = endmembers / np.maximum(lengths, 1e-30) @ truth.T
        shares = scenes[line["key"].partition(":")[0]].shares[line["stream_row"]]
        found = line["abundances"] @ np.eye(len(truth))[cosines.argmax(axis=1)]
        share_errors.append(np.abs(found - shares).mean())
        in_view = shares.max(axis=0) > 0.5
        angles.extend(np.degrees(np.arccos(cosines.max(axis=0)[in_view].clip(max=1))))
        ids.update(line["material_ids"])
    return {
        "abundance": float(np.mean(share_errors)),
        "angle_deg": float(np.mean(angles)),
        "ids_given": max(ids) + 1,
    }


def _acknowledgement(scene_id, through_row, error, carry):
    told = {"scene_id": scene_id, "through_row": through_row, "error": error, "carry": None}
    if carry is not None:
        state = msgpack.unpackb(carry)
        told["carry"] = _only(["name", "bands"], state) | {
            "final": np.frombuffer(state["final"], "<f4").reshape(-1, state["bands"]),
            "is_filled": {key: True for key in ("live", "catalogue", "stages") if state[key]},
        }
    return told


def _product(folder, stream_keys):
    report = json.loads((folder / "report.json").read_bytes())
    product = {
        "folder": folder.name,
        "report": _only(REPORT_KEYS, report),
        "stream": _only(stream_keys, report["stream"]),
        "stamp": json.loads((folder / ".stamp.json").read_bytes()) | {"facts": None},
        "events": _json_lines(folder / "events.jsonl"),
        "lines.csv": (folder / "lines.csv").read_text().splitlines(),
    }
    for path in [*folder.glob("**/*.img"), folder / "endmembers.sli"]:
        product[str(path.relative_to(folder))] = _image(path)
    return product


def _image(path):
    text = path.with_suffix(".hdr").read_text()
    header = dict(re.findall(r"^(.+?) = (\{[^}]*\}|.*)", text, re.MULTILINE))
    shape = [int(header[key]) for key in ("lines", "samples", "bands")]
    values = np.fromfile(path, ENVI_TYPES[header["data type"]]).reshape(shape)
    names = _only(["band names", "class names", "interleave"], header)
    return names | {"rows": list(values)}


def _json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _only(keys, mapping):
    return {key: mapping[key] for key in sorted(keys) if key in mapping}


def _plain(value, key=None):
    if isinstance(value, dict):
        return {name: _plain(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"type": f"{value.dtype} {value.shape}", "values": _thinned(value, key)}
    if key == "time" and value is not None:
        return f"{value:.4f}"  # as text, since it is too large for a relative tolerance
    return value


def _thinned(array, key):
    """Integers whole. Of floats, a few samples or bands, and the mean over all of them."""
    if array.dtype.kind != "f" or not array.size:
        return array.ravel().tolist()
    if key in ("endmembers", "final"):
        array = array.T
    kept = np.concatenate([array[::KEPT_EVERY], array.mean(axis=0, keepdims=True, dtype=float)])
    largest = np.abs(np.nan_to_num(kept)).max()
    return kept.ravel().round(4 - math.floor(math.log10(largest or 1))).tolist()


def differences(old, new, rounding, path=""):
    """Where the new result is not the old one, but for rounding and for keys that it adds.

    rounding is a share of a number, or of an array's largest value.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key not in new:
                yield f"{path}/{key} is missing"
            elif key == "values":
                yield from _array_differences(old[key], new[key], rounding, path)
            else:
                yield from differences(old[key], new[key], rounding, f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{path} had {len(old)} items, and has {len(new)}"
        for index, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, rounding, f"{path}/{index}")
    elif isinstance(old, float) and isinstance(new, float):
        if not math.isclose(old, new, rel_tol=rounding):
            yield f"{path} was {old}, and is {new}"
    elif old != new:
        yield f"{path} was {old!r}, and is {new!r}"


def _array_differences(old, new, rounding, path):
    allowed = rounding * np.abs(np.nan_to_num(old)).max(initial=0)
    if len(old) != len(new) or not np.allclose(new, old, 0, allowed, equal_nan=True):
        yield f"{path} was {old}, and is {new}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        results = play(scratch, list(STREAMS), Path(sys.argv[1]).resolve())
    RECORDED.write_bytes(lzma.compress(json.dumps(results).encode()))
