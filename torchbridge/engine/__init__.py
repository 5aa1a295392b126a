"""The one LightningModule, and what a training run needs. It knows no particular model."""
