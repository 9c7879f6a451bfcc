# Every key of version 1. Stored configs must always open, so this file never changes.
version: 1
fade_ms: 35.5
start: settled
stages:
  - type: highpass
    family: elliptic
    cutoff_hz: 80.5
    order: 5
    passband_loss_db: 0.25
    stopband_attenuation_db: 70
    channels: [1, 2]
    enabled: true
  - passband_hz: 120
    stopband_hz: 50
    passband_loss_db: 0.5
    stopband_attenuation_db: 20
    match: stopband
  - type: lowpass
    family: linkwitz-riley
    cutoff_hz: 12.5 kHz
    slope_db_per_octave: 48
  - type: bandpass
    family: chebyshev1
    cutoff_hz: [300, 3400]
    enabled: no
  - type: bandstop
    family: chebyshev2
    passband_hz: [800, 1250]
    stopband_hz: [950, 1050]
    passband_loss_db: 1
    stopband_attenuation_db: 30
  - type: notch
    frequency_hz: 50
    q: 25
    harmonics: 3
  - type: gain
    gain_db: -3
automation:
  - at_s: 12.5
    stage: 1
    set: {cutoff_hz: 200}
    over_s: 2.0
  - at_s: 1
    stage: 3
    set: {family: bessel, slope_db_per_octave: null}
output:
  encoding: pcm24
  dither: tpdf
  on_clip: fail
  zero_phase: true
live:
  input: Mikrofon Büro
  output: 3
  sample_rate: 48000
  channels: 2
  block_size: 256
  latency: 0.01
