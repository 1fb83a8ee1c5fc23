"""The kernel: one step of MESS, and its BlackJAX interface."""
