"""Speed and memory, against BlackJAX."""
