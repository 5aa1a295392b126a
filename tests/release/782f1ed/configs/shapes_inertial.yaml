# A blob, two moons and eight clusters, joined by smooth paths whose velocities are inferred.
model:
  class_path: torchbridge.NeuralBridge
  init_args:
    system:
      class_path: torchbridge.Langevin
      init_args: { dim: 2, sigma: 0.8 }
data:
  example: shapes
trainer:
  default_root_dir: runs/shapes_inertial
  callbacks:
    - class_path: torchbridge.PictureCallback
