"""The detectors behind the CUDA back end."""

import numpy as np
import pytest

from gpu_stages import OnlineUnmixer
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.stages.anomaly import Anomaly
from gpu_stages.stages.target import Target
from tests.detection import final, live
from tests.reference import small_scene


@pytest.mark.parametrize("run", [live, final])
@pytest.mark.parametrize(("anomaly", "target"), [("spatial", "mf"), ("rx", "ace")])
def test_the_scores_are_the_cpus(backend, run, anomaly, target, caplog):
    cube = small_scene(lines=12, samples=33, bands=12, endmembers=4).cube()
    cube[5, 3:6] = 0
    options = {"anomaly": True, "anomaly_method": anomaly}
    options |= {"target": cube[2, 8:10], "target_method": target}
    found, wanted = run(cube, backend, **options), run(cube, **options)
    assert "GPU failed" not in caplog.text
    for name in "anomaly", "target":
        np.testing.assert_allclose(found[name], wanted[name], rtol=5e-3, atol=2e-3)


CUBE = small_scene(lines=32, samples=64, bands=12, endmembers=4).cube()
STEADY = {
    "anomaly": {"stages": [Anomaly()]},
    "rx": {"stages": [Anomaly(anomaly_method="rx")]},
    "mf": {"stages": [Target(target=CUBE[2, 8:10], target_method="mf")]},
    "ace": {"stages": [Target(target=CUBE[2, 8:10], target_method="ace")]},
    "half the bands": {
        "stages": [Anomaly(), Target(target=CUBE[2, 8:10], target_method="mf")],
        "screen": CleaningRule.declared(64, 12, "int16", good_bands=np.arange(12) % 4 < 2),
    },
    "materials": {"materials": dict(zip("abc", CUBE[0, ::24].astype(float), strict=True))},
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_line_goes_up_once_allocates_nothing_and_makes_few_calls(open_stand_in, name):
    gpu, backend = open_stand_in()
    sizes = {} if name == "materials" else {"endmembers": 4}
    unmixer, on_cpu = (OnlineUnmixer(backend=x, **sizes, **STEADY[name]) for x in (backend, "cpu"))
    lines = np.concatenate([CUBE] * 3).astype(">i2")  # which the kernels get only as copies
    for line in lines[:64]:
        unmixer.push(line)
        on_cpu.push(line)
    before = gpu.counts.copy()
    for line in lines[64:]:
        (found,), (wanted,) = unmixer.push(line), on_cpu.push(line)
        for key in wanted.outputs.keys() & {"anomaly", "target", "classes"}:
            np.testing.assert_allclose(found.outputs[key], wanted.outputs[key], 5e-3, 2e-3)
    spent = gpu.counts - before
    bytes_in_use = CUBE.nbytes // (2 if "screen" in STEADY[name] else 1)
    assert unmixer.backend is backend and spent["allocations"] == 0
    assert 1 <= spent["bytes up"] / bytes_in_use < 1.2  # the rest is new maps
    assert spent["calls"] <= 25 * len(CUBE)


@pytest.mark.filterwarnings("error")  # as a dropped stage warns
def test_a_failure_at_any_point_leaves_the_stages_their_scores(open_stand_in):
    def scores(backend):
        stages = [Anomaly(), Target(target=CUBE[2, 8:10])]
        unmixer = OnlineUnmixer(4, backend=backend, stages=stages)
        return [x.outputs["target"] for line in CUBE[:3, ::4] for x in unmixer.push(line)]

    gpu, backend = open_stand_in()
    wanted = scores(backend)
    for point in range(gpu.counts["calls"] - 24, gpu.counts["calls"]):
        failing, backend = open_stand_in()
        failing.fails_at = point
        np.testing.assert_allclose(scores(backend), wanted, atol=2e-2)
