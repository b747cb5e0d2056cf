from dataclasses import fields

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer, Settings, UnmixingError, registry
from streamer.errors import InputError
from streamer.job.options import UNMIXING

CUBE = np.random.default_rng(0).uniform(1, 2, (6, 8, 10))


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ({"refine": "no"}, "--refine must be true or false, not 'no'"),
        ({"classify": 2}, "--classify must be true or false, not 2"),
        ({"false_alarm": "1e-3"}, "--false-alarm must be a number, not '1e-3'"),
        ({"false_alarm": 0.7}, "--false-alarm must be above 0 and below 0.5, not 0.7"),
        ({"saturation": -5}, "--saturation must be above 0, not -5"),
        ({"saturation": float("nan")}, "--saturation must be above 0, not nan"),
        ({"endmembers": "4"}, "--endmembers must be a whole number or auto, not '4'"),
        ({"window": 5.5}, "--window must be a whole number, not 5.5"),
        ({"extract": ["ppi"]}, "--extract must be one of nfindr, "),
        ({"preset": {}}, "--preset must be one of paper, accurate"),
        ({"stages": [len]}, "a stage must be a gpu_stages.Stage"),
    ],
)
def test_a_wrong_value_is_one_clear_error(option, complaint):
    with pytest.raises(UnmixingError, match=complaint):
        OnlineUnmixer(backend="cpu", **option)
    with pytest.raises(InputError, match=complaint):
        streamer.unmix(CUBE, backend="cpu", **option)


def test_numpy_values_become_plain_ones():
    settings = Settings(
        np.int64(4), refine=np.True_, classify=1, saturation=np.uint16(9), extract=np.str_("osp")
    )
    found = settings.endmembers, settings.refine, settings.classify, settings.saturation
    assert [(value, type(value)) for value in found] == [
        (4, int),
        (True, bool),
        (True, bool),
        (9, int),
    ]
    assert Settings(false_alarm=np.float32(0.25)).false_alarm == 0.25


@pytest.mark.parametrize("name", registry.STAGES)
def test_the_command_line_offers_the_options_that_a_stage_takes(name):
    offered = {option.name for option in UNMIXING}
    assert {each.name for each in fields(registry.built_in(name).Options)} <= offered
