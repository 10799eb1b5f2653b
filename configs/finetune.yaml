# Fine-tunes the shipped network to one dictionary: 48 pilot tones of an OFDM channel, and 200
# delays on a grid oversampled four times. For a problem of your own, replace the scenes.
seed_everything: 0
model:
  learn_scalars: true
  learn_prior: true
  start_from: pretrained
  lr: 0.004
  prior_lr: 0.002
  decay_steps: 2500
data:
  batch_size: 16
  val_batches: 32
  scenes:
    - signal: blocks
      runs: [4, 3, 1, 1]
      dictionary: fourier
      dictionary_seed: 0
      oversampling: [4, 4]
      rows: [48, 48]
      columns: [200, 200]
      snapshots: [1, 1]
      snr_db: [20, 30]
trainer:
  max_steps: 2500
  val_check_interval: 500
  check_val_every_n_epoch: null
  gradient_clip_val: 1.0
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: finetune}
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {every_n_train_steps: 250, save_last: true}
