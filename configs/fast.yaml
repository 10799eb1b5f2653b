# The paper's first experiment in four layers, which learn all their scalars and run in the kernel.
seed_everything: 0
model:
  layers: 4
  learn_scalars: true
  lr: 0.04
  decay_steps: 500
data:
  batch_size: 12
  val_batches: 16
  scenes:
    - signal: blocks
      runs: [5, 5, 5, 1, 1, 1, 1, 1]
      rows: [40, 40]
      columns: [300, 300]
      snapshots: [5, 5]
      snr_db: [10, 30]
trainer:
  max_steps: 500
  val_check_interval: 100
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: fast}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 100, save_last: true}
