# A blob, two moons and eight clusters, joined by Brownian bridges.
model:
  class_path: torchbridge.NeuralBridge
  init_args:
    system:
      class_path: torchbridge.Brownian
      init_args: { dim: 2, sigma: 0.3 }
data:
  example: shapes
trainer:
  default_root_dir: runs/shapes_brownian
  callbacks:
    - class_path: torchbridge.PictureCallback
