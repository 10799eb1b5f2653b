# The recipe of the weights that ship in the package. Synthetic data only.
seed_everything: 0
model:
  layers: 10
  learn_scalars: true
  learn_prior: true
  lr: 0.01
  prior_lr: 0.004
  decay_steps: 13000
  noise_weight: 0.15
  gamma_weight: 0.15
data:
  batch_size: 10
  val_batches: 64
  scenes:
    - signal: blocks
      rows: [20, 64]
      columns: [100, 400]
      snapshots: [1, 12]
      snr_db: [2, 38]
      real: 0.2
      noise_known: 0.15
      weight: 0.2
    # One snapshot, where only the neighbours can vouch for a weak row.
    - signal: blocks
      rows: [44, 76]
      columns: [200, 360]
      snapshots: [1, 1]
      snr_db: [12, 28]
      noise_known: 0.1
      weight: 0.23
    # Near the limit of what few rows can recover.
    - signal: blocks
      rows: [20, 40]
      columns: [200, 400]
      snapshots: [3, 8]
      snr_db: [3, 32]
      noise_known: 0.1
      weight: 0.18
    # Many rows, many snapshots, little noise, and more rows than columns.
    - signal: blocks
      rows: [12, 96]
      columns: [30, 500]
      snapshots: [1, 64]
      snr_db: [0, 60]
      real: 0.3
      noise_known: 0.2
      weight: 0.09
    - signal: smooth
      rows: [40, 110]
      columns: [128, 320]
      snapshots: [1, 2]
      snr_db: [18, 42]
      real: 0.85
      noise_known: 0.15
      weight: 0.18
    - signal: sources
      dictionary: steering
      rows: [10, 40]
      columns: [100, 300]
      snapshots: [4, 100]
      snr_db: [5, 30]
      noise_known: 0.15
      weight: 0.09
    - signal: sources
      dictionary: steering
      rows: [10, 64]
      columns: [100, 360]
      snapshots: [1, 3]
      snr_db: [10, 35]
      noise_known: 0.15
      weight: 0.03
trainer:
  max_steps: 13000
  val_check_interval: 1000
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: default}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 1000, save_last: true}
