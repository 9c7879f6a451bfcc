"""What the design tests share: measurements made by SciPy, and strategies for stages."""

import math

import numpy as np
from hypothesis import strategies as st
from scipy import signal

from streamfilt.config import Bandpass, Bandstop, Highpass, Lowpass

HALF_POWER_DB = -10 * math.log10(2)
FAMILIES = ("butterworth", "chebyshev1", "chebyshev2", "elliptic", "bessel", "linkwitz-riley")
TYPES = {"highpass": Highpass, "lowpass": Lowpass, "bandpass": Bandpass, "bandstop": Bandstop}
SPECIFICATION_EXAMPLE = {
    "passband_hz": 18_000,
    "stopband_hz": 12_000,
    "passband_loss_db": 0.5,
    "stopband_attenuation_db": 20,
}


def scipy_response(sos, frequencies_hz, sample_rate):
    return signal.sosfreqz(sos, np.atleast_1d(frequencies_hz).astype(float), fs=sample_rate)[1]


def levels_db(design, frequencies_hz):
    values = scipy_response(design.sos, frequencies_hz, design.sample_rate)
    return 20 * np.log10(np.maximum(np.abs(values), 1e-300))


def log_uniform(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


@st.composite
def rising_frequencies(draw, count, sample_rate):
    """From 10 Hz to near Nyquist, each at least 2% above the one before."""
    steps = draw(st.lists(st.integers(0, 250), min_size=count, max_size=count, unique=True))
    return [10 * (0.049 * sample_rate) ** (step / 250) for step in sorted(steps)]
