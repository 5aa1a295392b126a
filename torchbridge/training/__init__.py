"""What only a Lightning `Trainer` needs: a data module and callbacks."""
