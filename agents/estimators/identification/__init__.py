"""System identification: the mean dynamics, and the noise around them."""
