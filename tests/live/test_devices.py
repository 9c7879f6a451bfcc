import pytest

from streamfilt import DeviceError
from streamfilt.live.devices import JACK, Device, choose, find_again, merge

BOTH = ("input", "output")
DEVICES = [
    Device(0, "HDA Intel: Analog (hw:0,0)", "ALSA", 2, 2, 44100, (), True),
    Device(1, "USB Mic: Audio (hw:1,0)", "ALSA", 1, 0, 48000, (), True),
    Device(2, "USB Speaker: Audio (hw:2,0)", "ALSA", 0, 2, 48000, (), True),
    Device(3, "sysdefault", "ALSA", 32, 32, 48000, (), True),
    Device(4, "default", "ALSA", 32, 32, 48000, BOTH, True),
    Device(5, "system", "JACK", 2, 2, 48000, BOTH),
    Device(6, "synth", "JACK", 2, 2, 48000),
    Device(7, "HDA Intel: Analog (hw:0,0)", "JACK", 2, 2, 48000),
]


@pytest.mark.parametrize(
    ("source", "target", "numbers"),
    [
        (None, None, (4, 4)),
        ("usb", "USB", (1, 2)),
        (1, "2", (1, 2)),
        ("default", None, (4, 4)),
        ("synth", None, (6, 5)),
        ("hda", "hda", (0, 0)),
        ("hda", "synth", (7, 6)),
        ("USB", "synth", (1, 6)),
        ("hda, jack", "hda (ALSA)", (7, 0)),
        (DEVICES[1]._replace(number=0, name="USB Mic: Audio (hw:3,0)"), DEVICES[2], (1, 2)),
        (DEVICES[6]._replace(number=5), DEVICES[7]._replace(number=0), (6, 7)),
    ],
)
def test_devices_are_chosen_by_default_index_name_or_earlier_use(source, target, numbers):
    chosen = choose(DEVICES, {"input": source, "output": target})
    assert (chosen["input"].number, chosen["output"].number) == numbers


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("banjo", None, "no input device matches 'banjo'; choose from 0 'HDA.* 1 'USB Mic"),
        (2, None, "no input device matches '2'"),
        ("sy", None, "'sy' matches several input devices: 3 'sysdefault'.*5 'system'.*6 'synth'"),
        (DEVICES[6]._replace(name="syn"), None, "the input device 'syn' is not connected"),
    ],
)
def test_a_choice_that_fails_lists_the_candidates(source, target, message):
    with pytest.raises(DeviceError, match=message):
        choose(DEVICES, {"input": source, "output": target})


def test_a_machine_without_speakers_is_told_the_way_out():
    with pytest.raises(DeviceError, match=r"no output device was found.*--output none"):
        choose(DEVICES[1:2], {"input": "USB", "output": None})


def on_desktop(name, node, **fields):
    return Device(0, name, "PipeWire", 2, 0, 48000, (), True, node, **fields)


@pytest.mark.parametrize(
    ("text", "name", "host_api"),
    [
        ("usb", "USB Microphone", "PipeWire"),
        ("USB Microphone", "USB Microphone", "PipeWire"),
        ("alsa_input.usb", "USB Microphone", "PipeWire"),
        ("hw:1,0", "USB Mic: Audio (hw:1,0)", "ALSA"),
        ("usb, alsa", "USB Mic: Audio (hw:1,0)", "ALSA"),
        ("1", "USB Mic: Audio (hw:1,0)", "ALSA"),
        ("syn", "synth", "JACK"),
        ("Monitor of USB", "Monitor of USB Speaker", "PipeWire"),
    ],
)
def test_the_desktops_entry_wins_for_the_same_hardware_and_old_names_stay(text, name, host_api):
    under_pw_jack = Device(8, "USB Microphone", JACK, 2, 0, 48000)
    portaudio = [DEVICES[0], DEVICES[1]._replace(card="1"), *DEVICES[2:], under_pw_jack]
    desktop = [
        on_desktop("USB Microphone", "alsa_input.usb", card="1"),
        on_desktop("Synthesizer", "synthesizer"),
        on_desktop("Monitor of USB Speaker", "usb.monitor", secondary=True),
    ]
    device = choose(merge(portaudio, desktop), {"input": text})["input"]
    assert (device.name, device.host_api) == (name, host_api)


def card(number, **fields):
    return Device(number, f"USB Mic: Audio (hw:{number},0)", "ALSA", 1, 0, 48000, **fields)


def mac(number):
    return Device(number, "USB Mic", "Core Audio", 1, 0, 48000)


LEFT, RIGHT = on_desktop("Mic", "mic", port="usb-1"), on_desktop("Mic", "mic.2", port="usb-2")


@pytest.mark.parametrize(
    ("at_first", "later", "position"),
    [
        pytest.param([card(1)], [card(2)], 0, id="another card number"),
        pytest.param([card(1), card(2)], [card(2)], None, id="only the twin is left"),
        pytest.param([card(1), card(2)], [card(2), card(3)], 1, id="back beside its twin"),
        pytest.param([card(1, id="Mic")], [card(2, id="Mic_1")], None, id="a twin came later"),
        pytest.param([mac(0), mac(1)], [mac(0)], None, id="twins with one name"),
        pytest.param([mac(0), mac(1)], [mac(0), mac(1)], 0, id="both twins are back"),
        pytest.param([LEFT], [LEFT._replace(port="usb-3")], 0, id="another port"),
        pytest.param([LEFT], [RIGHT], None, id="a twin came later on the desktop"),
        pytest.param([LEFT, RIGHT], [RIGHT._replace(id="mic")], None, id="the twin took its id"),
        pytest.param([LEFT, RIGHT], [RIGHT, LEFT._replace(id="mic.3")], 1, id="a new id"),
    ],
)
def test_a_device_is_told_from_its_twin(at_first, later, position):
    at_first = [device._replace(number=n) for n, device in enumerate(at_first)]
    known = choose(at_first, {"input": 0})["input"]
    assert find_again(later, "input", known) == (None if position is None else later[position])


@pytest.mark.parametrize("typed", ["Su\u0308d", " s\u00fcd ", "MIKROFON\u00a0SU\u0308D"])
@pytest.mark.parametrize("listed", ["Mikrofon S\u00fcd", "Mikrofon Su\u0308d"])
def test_a_name_matches_however_its_accents_and_spaces_are_encoded(typed, listed):
    devices = [*DEVICES, Device(8, listed, "ALSA", 1, 0, 48000)]
    assert choose(devices, {"input": typed})["input"].number == 8
