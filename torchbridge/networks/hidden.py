"""Which weights of our networks map hidden features to hidden features."""

from torch import nn

from torchbridge.networks.unet import UNet


def hidden_weights(model: nn.Module) -> list[nn.Parameter]:
    """Return those that train, of every network of ours in the model.

    Nothing is known of the layers of a user's network, so it has none.
    """
    found: dict[nn.Parameter, None] = {}
    for network in model.modules():
        if isinstance(network, UNet) and network.inputs is not None:
            layers = nn.ModuleList([network.downs, network.ups, network.before, network.after])
            found |= {weight: None for weight in layers.parameters() if weight.ndim > 2}
    return [weight for weight in found if weight.requires_grad]
