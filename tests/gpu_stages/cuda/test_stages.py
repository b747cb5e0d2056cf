"""Stages behind the CUDA back end."""

import shutil

import numpy as np

from gpu_stages import OnlineUnmixer, Output, Stage
from streamer.job.user_stages import load_stages
from tests import stages_of_users
from tests.reference import small_scene


class Sums(Stage):
    def start(self, scene):
        self.matrix = np.ones((scene.bands, 1))
        return [Output("sums")]

    def apply(self, model, lines):
        return {"sums": lines.project((self.matrix, np.array([5.0])))[..., 0]}


def test_a_stage_from_outside_the_tree_gives_its_outputs_live_and_final(backend, tmp_path):
    file = shutil.copy(stages_of_users.__file__, tmp_path / "mine.py")
    stages = load_stages([f"{file}:Brightness", f"{file}:Ahead", Sums])
    cube = small_scene(lines=10, samples=16).cube()
    unmixer = OnlineUnmixer(5, backend=backend, stages=stages)
    live = [result for line in cube for result in unmixer.push(line)]
    final = unmixer.finish()
    assert final.backend == "cuda"
    for name, wanted in (stages_of_users.expected_of(cube) | {"sums": cube.sum(2) + 5}).items():
        np.testing.assert_allclose(final.images[name], wanted, rtol=1e-5)
        rows = [result.outputs[name] for result in live if name in result.outputs]
        np.testing.assert_allclose(rows, wanted[: 10 - (name == "ahead")], rtol=1e-5)
