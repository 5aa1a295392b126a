# Threes into eights, in 64 pixels, with a round of iterative Markovian fitting. Needs the extra "digits".
model:
  class_path: torchbridge.NeuralBridge
  init_args:
    system:
      class_path: torchbridge.Brownian
      init_args: { dim: 64, sigma: 0.2 }
    rounds: 1
    steps: 2000
    batch_size: 256
data:
  example: digits
trainer:
  default_root_dir: runs/digits
  callbacks:
    - class_path: torchbridge.DistanceCallback
      init_args: { baseline: gaussian, every: 1000 }
