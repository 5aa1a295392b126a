import torch
import torchbridge as tb

exploding = tb.LinearSystem([[0.0]], lambda t: [[1 + t]], copies=784).tabulated()
noisy = exploding.sample(torch.zeros(8, 784), [0.0, 0.5, 1.0])
