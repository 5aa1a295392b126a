"""A quiet Trainer that keeps every step's checkpoint, and a comparison of the models it trains."""

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint


def trainer(folder, *callbacks, **settings):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
    }
    saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)
    return Trainer(
        **{"max_epochs": -1} | quiet | settings,
        callbacks=[saver, *callbacks],
        default_root_dir=folder,
    )


def same_weights(a, b):
    return a.state_dict().keys() == b.state_dict().keys() and all(
        map(torch.equal, a.state_dict().values(), b.state_dict().values())
    )
