seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks:
  - class_path: torchbridge.PictureCallback
    init_args:
      every: 1000
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs/diffusion
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: torchbridge.DiffusionBridge
  init_args:
    system:
      class_path: torchbridge.Brownian
      init_args:
        dim: 1
        sigma: 1.0
        sde_type: ito
    network:
      class_path: torchbridge.networks.UNet
      init_args:
        channels: null
        maps: 0
        features: 0
        classes: 0
        width: 4
        depth: 3
        blocks: 1
    steps: 2
    batch_size: 2
    lr: 0.002
    seed: null
    crop: null
    classes: null
    unconditional: null
    averaging: 0.998
data:
  data: null
  times: null
  file: null
  read: null
  example: null
  hold_out: []
  validation: 0.0
  source: noisy
  target: clean
ckpt_path: null
checkpoint:
  dirpath: null
  filename: last
  monitor: null
  verbose: false
  save_last: null
  save_top_k: 1
  save_on_exception: false
  save_weights_only: false
  mode: min
  auto_insert_metric_name: true
  every_n_train_steps: 250
  train_time_interval: null
  every_n_epochs: null
  save_on_train_epoch_end: null
  enable_version_counter: true
