import torch
import torchbridge as tb


def beta(t):
    return 0.1 + 19.9 * t


preserving = tb.LinearSystem(lambda t: [[-beta(t) / 2]], lambda t: [[beta(t).sqrt()]], copies=784)
exploding = tb.LinearSystem([[0.0]], lambda t: [[(2 * t).sqrt()]], copies=784)  # the variance is t^2
noisy = preserving.sample(torch.zeros(8, 784), [0.0, 0.5, 1.0])
