format_version: 1
description: For any cap. Removes blinks, eye movements, bursts, electrode pops and muscle, and drops what it cannot repair.
steps:
  baseline: {}
  filter: {highpass: 0.5, lowpass: 30}
  resample: {rate: 128}
  bad_channels: {}
  reference: {to: average}
  eyes: {}
  repair: {}
  channels: {names: own}
  epochs: {length: 2, trim: 3}
