"""Which valid angle wins: the transition rules and the solvers of their LP."""
