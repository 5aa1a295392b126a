# A table with five features and a time column, with one snapshot hidden to score the run:
#   torchbridge fit --config configs/data_file.yaml --data.file cells.csv
model:
  class_path: torchbridge.MixtureBridge
  init_args:
    system:
      class_path: torchbridge.Langevin
      init_args: { dim: 5, sigma: 0.4 }
data:
  file: cells.csv
  read: { time: time }
  hold_out: [2]
trainer:
  default_root_dir: runs/data_file
  callbacks:
    - class_path: torchbridge.DistanceCallback
    - class_path: torchbridge.PictureCallback
