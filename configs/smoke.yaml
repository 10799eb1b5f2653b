# A few seconds of training on small problems, to check an installation.
seed_everything: 0
model:
  layers: 4
  learn_scalars: true
  learn_prior: true
  decay_steps: 40
data:
  batch_size: 8
  val_batches: 4
  scenes:
    - {signal: blocks, rows: [12, 20], columns: [40, 60], snapshots: [1, 5], real: 0.3}
trainer:
  max_steps: 40
  val_check_interval: 20
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: smoke}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 20, save_last: true}
