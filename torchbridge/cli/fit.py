"""Train a mixture or neural bridge from a YAML config, with LightningCLI."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    """LightningCLI parses this command's arguments, `--help` included."""


def run(options: argparse.Namespace) -> None:
    from torchbridge.training.config_run import train

    train(options.rest)
