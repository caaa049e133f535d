"""What the paper's parts and the network optimizers both stand on."""
