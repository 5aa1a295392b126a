"""The split of the MNIST digits, and the classifier that scores generated ones."""

import torch
from torch import Tensor, nn

import torchbridge as tb
from torchbridge.data.examples import mnist_images


def _trained_reader(images: Tensor, labels: Tensor) -> nn.Module:
    """Return a small convolutional classifier, which malformed strokes leave in doubt."""
    reader = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, 2), nn.ReLU(), nn.Conv2d(16, 32, 5, 2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(512, 10)),
    )
    optimiser = torch.optim.Adam(reader.parameters(), 2e-3, fused=True)
    for rows in torch.randint(len(images), (600, 64)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(reader(images[rows]), labels[rows]).backward()
        optimiser.step()
    return reader.requires_grad_(False)


class Judge:
    """A 784-256-32-10 classifier of the training images, and scores in its 32 features."""

    def __init__(self, train: Tensor, labels: Tensor, test: Tensor) -> None:
        torch.manual_seed(0)
        self.features = nn.Sequential(
            nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 32), nn.ReLU()
        )
        self.classifier = nn.Sequential(self.features, nn.Linear(32, 10))
        optimiser = torch.optim.Adam(self.classifier.parameters(), 1e-3, fused=True)
        for rows in torch.randint(len(train), (1000, 128)):
            optimiser.zero_grad()
            nn.functional.cross_entropy(self.classifier(train[rows]), labels[rows]).backward()
            optimiser.step()
        self.classifier.requires_grad_(False)
        self.reader = _trained_reader(train, labels)
        self.train, self.test = train, test

    def score(self, images: Tensor) -> float:
        ours, theirs = (self.features(x).double() for x in (images, self.test))
        distance = tb.metrics.bures_wasserstein(
            ours.mean(0), ours.T.cov(), theirs.mean(0), theirs.T.cov()
        )
        return distance**2 / float(theirs.var(0).sum())

    def novelty(self, images: Tensor) -> float:
        ours, theirs = (
            torch.cdist(x.flatten(1), self.train.flatten(1)).amin(1).median()
            for x in (images, self.test)
        )
        return float(ours / theirs)

    def legibility(self, images: Tensor) -> float:
        """The share of images that are named with 95% confidence, over that of test images."""
        ours, theirs = (
            (self.reader(x).softmax(1).amax(1) > 0.95).float().mean() for x in (images, self.test)
        )
        return float(ours / theirs)

    def cells(self, drawn: list[Tensor]) -> list[str]:
        drawn = [images.clamp(-1, 1).reshape(-1, 1, 28, 28) for images in drawn]
        return [
            *(f"{self.score(images):.3f}" for images in drawn),
            f"{min(map(self.novelty, drawn)):.2f}",
            f"{self.legibility(drawn[-1]):.3f}",
        ]


def split(tuning: bool) -> tuple[Judge, Tensor, Tensor]:
    """A judge that holds the training and the test images, and the classes of each."""
    images, classes = mnist_images()
    size, end = (3200, 4000) if tuning else (4000, 5000)
    return Judge(images[:size], classes[:size], images[size:end]), classes[:size], classes[size:end]
