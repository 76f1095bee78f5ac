format_version: 1
description: Sleep stages. The dataset's own channels, 0.3 to 35 Hz, 30 s at 128 Hz.
steps:
  baseline: {}
  filter: {highpass: 0.3, lowpass: 35}
  resample: {rate: 128}
  # No ASR, which takes slow waves for artifacts. No bad_channels, which would replace a whole night for a few seconds.
  reference: {to: mastoids}
  channels: {names: own}
  epochs: {length: 30, trim: 0}
