format_version: 1
description: For any cap. Removes blinks, eye movements, bursts, electrode pops and muscle, and drops what it cannot repair.
steps:
  baseline: {}
  filter: {highpass: 0.5, lowpass: 30}
  resample: {rate: 128}
  # `repair` damps the channels that are merely noisy, so only broken ones are interpolated.
  bad_channels: {min_correlation: 0.5}
  reference: {to: average}
  eyes: {}
  repair: {}
  channels: {names: own}
  epochs: {length: 2, trim: 3}
