# Gaussian ends under the double integrator, where the exact answer is known.
# baseline_error settles at a few per cent, most of it the noise of the measurement.
model:
  class_path: torchbridge.NeuralBridge
  init_args:
    system:
      class_path: torchbridge.Langevin
      init_args: { dim: 1 }
data:
  example: gaussians
trainer:
  default_root_dir: runs/gaussian_check
  callbacks:
    - class_path: torchbridge.DistanceCallback
      init_args: { baseline: gaussian, every: 1000, samples: 10000 }
