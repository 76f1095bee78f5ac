format_version: 1
description: A band-pass filter, with amplitudes clipped at 50 µV.
steps:
  filter: {highpass: 1, lowpass: 40}
  resample: {rate: 128}
  clip: {limit: 50}
  channels: {names: own}
  epochs: {length: 2, trim: 1}
