import torch
import torchbridge as tb

data = tb.Snapshots([0, 1, 2], [torch.randn(300, 2) + shift for shift in (0, 2, 1)])
model = tb.MixtureBridge(tb.Brownian(2, sigma=0.5), components=3, covariance="full", steps=50).fit(data)

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

model = tb.NeuralBridge(tb.Brownian(2, sigma=0.5), steps=50)
saver = ModelCheckpoint(every_n_train_steps=25)
watch = [tb.DistanceCallback("gaussian", every=50, samples=300), tb.PictureCallback(every=50)]
trainer = Trainer(max_steps=50, logger=CSVLogger("runs"), callbacks=[saver, *watch])
trainer.fit(model, datamodule=tb.SnapshotsDataModule(data, hold_out=[1]))
again = tb.load(saver.best_model_path)

command("fit --config configs/shapes_inertial.yaml --model.steps 20")
