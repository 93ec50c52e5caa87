"""Defines the reference policies that agents are compared with. `registry` lists them."""
