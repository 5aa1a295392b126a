# MNIST digits of a chosen class from fresh noise, under the double integrator. Needs the extra "digits".
model:
  class_path: torchbridge.NeuralBridge
  init_args:
    system:
      class_path: torchbridge.Langevin
      init_args: { dim: [1, 28, 28], sigma: 3.0 }
data:
  example: mnist
  validation: 0.1
trainer:
  default_root_dir: runs/mnist
  callbacks:
    - class_path: torchbridge.PictureCallback
