"""What an editor shows of each model."""

import inspect

from streamfilt import config


def test_completion_offers_the_methods_of_pydantic():
    assert {"model_dump", "model_copy", "patched"} <= set(dir(config.Highpass))


def test_a_signature_shows_names_and_defaults():
    assert str(inspect.signature(config.Notch)) == (
        "(*, frequency_hz, q=30.0, harmonics=1, type='notch', channels=None, enabled=True)"
    )
