# Fine-tunes the shipped network to one dictionary: a Gaussian blur of 1.5 samples over 96 rows.
# For a problem of your own, replace the scenes.
seed_everything: 0
model:
  learn_scalars: true
  learn_prior: true
  start_from: pretrained
  lr: 0.004
  prior_lr: 0.002
  decay_steps: 1200
data:
  batch_size: 16
  val_batches: 32
  scenes:
    - signal: blocks
      runs: [4, 3, 1, 1]
      dictionary: blur
      width: [1.5, 1.5]
      rows: [96, 96]
      columns: [96, 96]
      real: 1
      snapshots: [1, 1]
      snr_db: [20, 30]
trainer:
  max_steps: 1200
  val_check_interval: 600
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: finetune}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 200, save_last: true}
