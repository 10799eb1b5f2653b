# The paper's first experiment, with only tau and rho learned.
seed_everything: 0
model:
  layers: 10
  lr: 0.04
  decay_steps: 600
data:
  batch_size: 12
  val_batches: 16
  scenes:
    - signal: blocks
      runs: [5, 5, 5, 1, 1, 1, 1, 1]
      rows: [40, 40]
      columns: [300, 300]
      snapshots: [5, 5]
      snr_db: [5, 30]
trainer:
  max_steps: 600
  val_check_interval: 200
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: paper}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 200, save_last: true}
