# Carry the images in one folder to those of the same names in another.
model:
  class_path: torchbridge.DiffusionBridge
  init_args:
    system:
      class_path: torchbridge.Brownian
      init_args: {dim: 1}
data:
  source: noisy
  target: clean
  validation: 0.1
trainer:
  default_root_dir: runs/image_pairs
  callbacks:
    - class_path: torchbridge.PictureCallback
