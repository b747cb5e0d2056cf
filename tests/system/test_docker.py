"""The files in docker/, linted, and their commands run outside a container."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest
import yaml

from streamer.cli import streamer as commands
from tests.system.processes import report_of, streamer
from tests.systems import needs_linux

ROOT = Path(__file__).resolve().parents[2]
DOCKERFILE, COMPOSE = ROOT / "docker/Dockerfile", ROOT / "docker/compose.yaml"


def instruction(pattern):
    return json.loads(re.search(rf"^{pattern} (\[.*\])$", DOCKERFILE.read_text(), re.M)[1])


@pytest.fixture(scope="module")
def services():
    return yaml.safe_load(COMPOSE.read_text())["services"]


@pytest.mark.parametrize(
    "linter",
    [("hadolint", DOCKERFILE), ("check-jsonschema", "--builtin-schema", "compose-spec", COMPOSE)],
    ids=lambda linter: linter[0],
)
def test_lint(linter):
    program = shutil.which(linter[0], path=sysconfig.get_path("scripts")) or shutil.which(linter[0])
    if not program:
        pytest.skip(f"{linter[0]} is not installed")
    done = subprocess.run([program, *linter[1:]], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_images_get_what_their_install_needs():
    project, text = tomllib.loads((ROOT / "pyproject.toml").read_text()), DOCKERFILE.read_text()
    packages = project["tool"]["setuptools"]["packages"]["find"]["include"]
    needed = {name.rstrip("*") for name in packages} | {"pyproject.toml", "README.md"}
    needed |= set(re.findall(r"/src/([\w./]+)", text))
    sent = re.findall(r"^!(.*)", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.M)
    assert needed <= set(sent) and all((ROOT / name).exists() for name in sent)
    extras = ",".join(re.findall(r"/src\[(.*)\]", text.replace("${CUDA}", "12"))).split(",")
    assert set(extras) <= project["project"]["optional-dependencies"].keys()


def test_the_gpu_service_is_the_processor_on_cuda(services):
    arguments = services["processor-gpu"]["command"]
    assert arguments == [*instruction("CMD"), "--backend", "cuda"]
    commands.get_command(None, arguments[0]).make_context("process", arguments[1:])


@needs_linux("containers")
def test_the_services_make_a_product_and_the_health_check_tells(
    services, start, endpoint, cube_file, tmp_path
):
    def here(arguments):
        """A socket, a port and a scene of this test's own."""
        ours = {"ipc:///run/hsi/lines": endpoint, "127.0.0.1:9577": "127.0.0.1:0"}
        return [(ours | {"wtc-sim": cube_file}).get(x, x) for x in arguments if x != "cuprite-sim"]

    assert instruction("ENTRYPOINT") == ["streamer"] and "command" not in services["processor"]
    processor = start(*here(instruction("CMD")), "--publish", "off", cwd=tmp_path)
    processor.wait_for("ready for the sensor")
    _, script, port = instruction(" +CMD")
    assert f"127.0.0.1:{port}" in instruction("CMD")
    port = re.search(r"http://127.0.0.1:(\d+)/metrics", processor.output)[1]
    health = [sys.executable, ROOT / Path(script).relative_to("/src"), port]
    assert subprocess.run(health).returncode == 0
    assert streamer(*here(services["simulator"]["command"])).returncode == 0
    processor.process.terminate()
    assert processor.wait() in (0, 3)
    assert report_of(tmp_path / "out/field")["lines"]["received"] == 40
    assert subprocess.run(health, capture_output=True).returncode == 1


def test_a_processors_image_has_what_geotiff_and_mqtt_need():
    stages = dict(
        re.findall(r"^FROM \S+ AS (\w+)\n((?:(?!FROM ).*\n)*)", DOCKERFILE.read_text(), re.M)
    )
    assert re.search(r"apt-get install .*libexpat1", stages["base"])
    assert all(re.search(r"/src\[.*mqtt", stages[target]) for target in ("cpu", "cuda"))


def test_the_processors_unit_can_reach_a_gpu_without_new_privileges():
    lines = (ROOT / "docker/systemd/hsi-processor.service").read_text().splitlines()
    assert "ExecStartPre=-+/usr/bin/nvidia-modprobe -c 0 -u" in lines
    assert "SupplementaryGroups=video" in lines
