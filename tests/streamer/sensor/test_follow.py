"""Following a file, with a camera that acts each time the follower waits."""

import numpy as np
import pytest

from streamer.errors import InputError
from streamer.sensor.follow import follow
from tests.streamer.formats.samples import AXES, header_text, random_cube

CUBE = random_cube()
LINE_BYTES = CUBE[0].nbytes
IDLE_S = 5


class Camera:
    """Stands in for the stop event and the clock: each wait takes a second and does one step."""

    def __init__(self, folder, interleave="bil"):
        self.data, self.header = folder / "scan.raw", folder / "scan.hdr"
        self.now, self.steps = 0.0, []
        self._interleave = interleave
        self._stored = CUBE.transpose(AXES[interleave]).tobytes()

    def describe(self, lines="lines = 0", extra="", order=0):
        text = header_text(CUBE, self._interleave, order, extra=extra)
        self.header.write_text(text.replace("lines = 5", lines))

    def write(self, lines):
        wanted = self._stored[: round(lines * LINE_BYTES)]
        with self.data.open("ab") as file:
            file.write(wanted[file.tell() :])

    def wait(self, _):
        self.now += 1
        if self.steps:
            self.steps.pop(0)()
        return self.is_set()

    def is_set(self):
        return self.now > 100

    def followed(self, path=None):
        feeds = follow(path or self.data, IDLE_S, None, self, lambda: self.now)
        return [(feed.info, list(feed.lines(self))) for feed in feeds]

    def pixels(self, path=None):
        [(info, lines)] = self.followed(path)
        assert info.lines is None
        assert [row for _, row, _ in lines] == list(range(len(lines)))
        assert not self.is_set(), "it did not end by itself"
        return np.array([pixels for pixels, _, _ in lines])


@pytest.fixture
def camera(tmp_path):
    return Camera(tmp_path)


@pytest.mark.parametrize("interleave", ["bil", "bip"])
@pytest.mark.parametrize("lines", ["lines = 0", "lines = 2", "lines = 99999999", "lines =", ""])
def test_lines_come_as_they_become_whole_whatever_the_header_counts(tmp_path, interleave, lines):
    camera = Camera(tmp_path, interleave)
    camera.describe(lines)
    camera.steps = [lambda n=n: camera.write(n) for n in (0, 0.5, 1, 1.5, 1.75, 3.5, 5)]
    np.testing.assert_array_equal(camera.pixels(camera.header), CUBE)


def test_the_header_may_come_late_be_half_written_and_be_rewritten(camera):
    camera.steps = [
        *[lambda: None] * 2 * IDLE_S,  # nothing has begun, so nothing has ended
        lambda: camera.write(2),
        lambda: camera.header.write_text("ENVI\nsamples = 4\nban"),
        lambda: camera.describe(order=1),  # a whole header, though not yet the true one
        camera.describe,
        lambda: camera.write(3),
        lambda: camera.header.write_text(""),
        lambda: camera.write(5),
        lambda: camera.describe("lines = 5"),
    ]
    np.testing.assert_array_equal(camera.pixels(), CUBE)


def test_a_partial_last_line_is_left_out_and_named(camera, capsys):
    camera.describe()
    camera.write(4.5)
    np.testing.assert_array_equal(camera.pixels(), CUBE[:4])
    assert f"the last {LINE_BYTES // 2} bytes" in capsys.readouterr().err


@pytest.mark.parametrize(("pause_s", "expected"), [(IDLE_S - 1, 5), (IDLE_S + 1, 1)])
def test_it_ends_after_the_stated_quiet(camera, pause_s, expected):
    camera.describe()
    camera.write(1)
    camera.steps = [*[lambda: None] * pause_s, lambda: camera.write(5)]
    assert len(camera.pixels()) == expected


def test_gains_apply_and_the_file_may_be_renamed(camera):
    camera.describe(extra="data gain values = {2, 2, 2}\n")
    camera.write(1)
    camera.steps = [lambda: None, lambda: camera.write(5)]
    camera.steps.append(lambda: camera.data.rename(camera.data.with_name("done.raw")))
    np.testing.assert_array_equal(camera.pixels(), 2.0 * CUBE)


def test_a_stop_ends_the_wait_for_a_file(camera, capsys):
    assert camera.followed() == []
    assert capsys.readouterr().err.count("waiting for") == 1


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        (lambda camera: camera.data.write_bytes(b""), "shrank"),
        (lambda camera: camera.describe(order=1), "changed its layout"),
    ],
)
def test_a_file_that_contradicts_itself_is_an_error(camera, mishap, cause):
    camera.describe()
    camera.write(3)
    camera.steps = [lambda: None, lambda: mishap(camera)]
    with pytest.raises(InputError, match=cause):
        camera.followed()


def test_what_can_never_be_followed_is_refused(camera, tmp_path):
    with pytest.raises(InputError, match="no folder"):
        camera.followed(tmp_path / "nowhere" / "scan.raw")
    camera.write(5)
    with pytest.raises(InputError, match="no ENVI header"):
        camera.followed()
    Camera(tmp_path, "bsq").describe()
    with pytest.raises(InputError, match="is BSQ"):
        camera.followed()


def test_wavelengths_come_from_a_file_of_their_own(camera, tmp_path):
    camera.describe()
    camera.write(5)
    table = tmp_path / "centres.txt"
    with pytest.raises(InputError, match="no file"):
        next(follow(camera.data, IDLE_S, None, camera, wavelengths=table))
    table.write_text("400\n500\n650\n")
    [feed] = follow(camera.data, IDLE_S, None, camera, wavelengths=table)
    assert (feed.info.wavelengths_nm, feed.info.lines) == ((400, 500, 650), None)
    [feed] = follow(camera.data, IDLE_S, None, camera, wavelengths=table, wavelength_unit="cm-1")
    assert feed.info.wavelengths_nm[:2] == (25_000, 20_000)
