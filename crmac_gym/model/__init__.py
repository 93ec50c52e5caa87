"""The model of one slot: the detector, the slot's rules, and the randomness that drives them."""
