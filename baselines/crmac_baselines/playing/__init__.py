"""Playing a policy: carrying its distribution forward, or simulating."""
