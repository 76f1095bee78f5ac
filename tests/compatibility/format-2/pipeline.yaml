format_version: 1
description: Three channels at a low rate.
steps:
  baseline: {}
  filter: {highpass: 1, lowpass: 12}
  resample: {rate: 32}
  bad_channels: {min_correlation: 0}
  reference: {to: mastoids}
  channels: {names: [Fz, Cz, O1]}
  epochs: {length: 1, trim: 5}
  reject: {max_amplitude: 500}
