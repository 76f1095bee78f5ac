format_version: 1
description: For pooling datasets. The 19 sites of the 10-20 system against their own average, 2 s at 128 Hz.
steps:
  baseline: {}
  filter: {highpass: 0.25, lowpass: 25}
  resample: {rate: 128}
  bad_channels: {}
  # The channels come before the reference and ASR, so that the rest of the cap enters neither.
  channels:
    names: [Fp1, Fp2, F7, F3, Fz, F4, F8, T7, C3, Cz, C4, T8, P7, P3, Pz, P4, P8, O1, O2]
  reference: {to: average}
  asr: {cutoff: 20}
  epochs: {length: 2, trim: 3}
