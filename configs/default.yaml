# The recipe of the weights that ship in the package. Synthetic data only.
seed_everything: 0
model:
  layers: 10
  learn_scalars: true
  learn_prior: true
  learn_context: true
  start_from: v1  # null starts afresh, as another number of layers does
  lr: 0.004
  prior_lr: 0.0016
  decay_steps: 5800
  noise_weight: 0.15
  gamma_weight: 0.15
data:
  batch_size: 10
  val_batches: 48
  scenes:
    - signal: blocks
      rows: [20, 56]
      columns: [100, 320]
      snapshots: [1, 12]
      snr_db: [2, 38]
      real: 0.35
      noise_known: 0.1
      weight: 9
    # One snapshot, where only the neighbours can vouch for a weak row.
    - signal: blocks
      rows: [40, 66]
      columns: [160, 320]
      snapshots: [1, 1]
      snr_db: [12, 28]
      real: 0.35
      noise_known: 0.1
      weight: 10
    # Near the limit of what few rows can recover.
    - signal: blocks
      rows: [20, 40]
      columns: [200, 360]
      snapshots: [3, 8]
      snr_db: [3, 30]
      active: [0.4, 0.85]
      noise_known: 0.1
      weight: 13
    # Few rows and many, many snapshots, next to no noise, and more rows than columns.
    - signal: blocks
      rows: [8, 90]
      columns: [20, 400]
      snapshots: [1, 64]
      snr_db: [0, 70]
      real: 0.4
      noise_known: 0.2
      weight: 6
    # A few rows seen over many snapshots, then far more rows than columns.
    - signal: blocks
      rows: [4, 32]
      columns: [16, 120]
      snapshots: [20, 600]
      snr_db: [0, 100]
      active: [0.03, 0.4]
      real: 0.4
      noise_known: 0.1
      weight: 5
    - signal: blocks
      rows: [40, 200]
      columns: [10, 50]
      snapshots: [1, 100]
      snr_db: [-5, 80]
      real: 0.5
      noise_known: 0.1
      weight: 2.5
    # Signals that are not sparse.
    - signal: smooth
      rows: [40, 104]
      columns: [128, 290]
      snapshots: [1, 2]
      snr_db: [18, 42]
      real: 0.9
      noise_known: 0.1
      weight: 20
    # Line arrays.
    - signal: sources
      dictionary: steering
      rows: [8, 40]
      columns: [100, 300]
      snapshots: [4, 300]
      snr_db: [3, 40]
      noise_known: 0.1
      weight: 5
    - signal: sources
      dictionary: steering
      rows: [10, 50]
      columns: [100, 300]
      snapshots: [1, 3]
      snr_db: [10, 35]
      noise_known: 0.1
      weight: 2
    # Long blocks, then with smooth amplitudes.
    - signal: long_blocks
      rows: [40, 84]
      columns: [150, 320]
      snapshots: [1, 1]
      snr_db: [12, 32]
      active: [0.3, 0.7]
      real: 0.85
      noise_known: 0.1
      weight: 9
    - signal: long_blocks
      rows: [30, 70]
      columns: [130, 320]
      snapshots: [1, 3]
      snr_db: [10, 35]
      active: [0.4, 0.9]
      row_correlation: [0.6, 1]
      real: 0.7
      noise_known: 0.1
      weight: 3
    # Snapshots that are alike, then equal.
    - signal: blocks
      rows: [28, 50]
      columns: [150, 320]
      snapshots: [2, 12]
      snr_db: [10, 35]
      active: [0.15, 0.6]
      snapshot_correlation: [0.8, 1]
      real: 0.6
      noise_known: 0.1
      weight: 3
    - signal: blocks
      rows: [28, 50]
      columns: [150, 320]
      snapshots: [3, 50]
      snr_db: [5, 30]
      active: [0.25, 0.58]
      snapshot_correlation: [1, 1]
      real: 0.1
      noise_known: 0.1
      weight: 7
    # Structured dictionaries.
    - signal: blocks
      dictionary: ill_conditioned
      rows: [36, 84]
      columns: [120, 320]
      snapshots: [1, 2]
      snr_db: [30, 60]
      active: [0.08, 0.35]
      condition: [30, 3000]
      real: 0.75
      noise_known: 0.1
      weight: 7
    - signal: blocks
      dictionary: fourier
      rows: [24, 56]
      columns: [100, 260]
      snapshots: [1, 3]
      snr_db: [10, 35]
      active: [0.05, 0.35]
      noise_known: 0.1
      weight: 8
    - signal: blocks
      dictionary: blur
      rows: [64, 100]
      columns: [70, 104]
      snapshots: [1, 2]
      snr_db: [15, 45]
      active: [0.04, 0.2]
      width: [0.8, 2.2]
      real: 0.9
      noise_known: 0.1
      weight: 4
    - signal: blocks
      dictionary: convolution
      rows: [50, 90]
      columns: [70, 130]
      snapshots: [1, 2]
      snr_db: [10, 40]
      active: [0.04, 0.25]
      real: 0.8
      noise_known: 0.1
      weight: 2
    - signal: blocks
      dictionary: binary
      rows: [30, 70]
      columns: [100, 260]
      snapshots: [1, 4]
      snr_db: [10, 45]
      real: 1
      noise_known: 0.1
      weight: 1.5
    - signal: long_blocks
      dictionary: binary
      rows: [30, 80]
      columns: [90, 200]
      snapshots: [1, 2]
      snr_db: [10, 40]
      row_correlation: [0, 1]
      real: 1
      noise_known: 0.1
      weight: 1
    # Much noise: over many snapshots, over few, and alone.
    - signal: blocks
      rows: [16, 44]
      columns: [100, 320]
      snapshots: [30, 300]
      snr_db: [-14, 2]
      active: [0.05, 0.6]
      real: 0.3
      noise_known: 0.1
      weight: 4
    - signal: blocks
      rows: [20, 70]
      columns: [100, 320]
      snapshots: [1, 4]
      snr_db: [-3, 12]
      active: [0.02, 0.2]
      real: 0.5
      noise_known: 0.1
      weight: 2
    - signal: noise
      rows: [20, 70]
      columns: [100, 320]
      snapshots: [1, 4]
      real: 0.7
      noise_known: 0.05
      weight: 5
trainer:
  max_steps: 5800
  val_check_interval: 2900
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: default}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 250, save_last: true}
