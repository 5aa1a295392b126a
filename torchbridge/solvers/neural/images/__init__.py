"""How `NeuralBridge` goes between two sets of images, on crops and at any size."""
