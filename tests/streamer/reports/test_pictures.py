import io

import numpy as np
import pytest
from PIL import Image

from streamer.formats import open_cube
from streamer.reports.previews import as_png, load_previews
from tests.streamer.reports.products import product


@pytest.mark.parametrize("shape", [(1, 1, 3), (7, 5, 3), (1, 9), (7, 5)])
def test_a_png_reads_back_exactly(shape):
    random = np.random.default_rng(0)
    image = Image.fromarray(random.integers(0, 256, shape, np.uint8))
    if len(shape) == 2:
        image.putpalette(random.bytes(768))
    Image.open(io.BytesIO(as_png(image))).verify()
    decoded = Image.open(io.BytesIO(as_png(image)))
    np.testing.assert_array_equal(decoded.convert("RGB"), image.convert("RGB"))


@pytest.mark.parametrize("step", [1, 3])
def test_previews_show_the_middle_pixel_of_each_cell(tmp_path, step):
    folder = product(tmp_path, shape=(60, 30), complete=False)
    previews = load_previews(folder, 30 // step, 60 // step)
    middles = np.s_[step // 2 :: step, step // 2 :: step]
    with open_cube(folder / "abundances.hdr") as cube, open_cube(folder / "rmse.hdr") as errors:
        abundances, rmse = cube.read(0, 60)[middles], errors.read(0, 60)[middles]
    np.testing.assert_array_equal(previews.valid, ~np.isnan(abundances[..., 0]))
    np.testing.assert_array_equal(previews.rmse, rmse[..., 0])
    shown = previews.abundances.transpose(1, 2, 0) / 255
    np.testing.assert_allclose(shown, np.nan_to_num(abundances), atol=1 / 255)
