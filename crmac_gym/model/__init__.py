"""The model of one slot: the detector, the three stages, and the randomness that drives them."""
