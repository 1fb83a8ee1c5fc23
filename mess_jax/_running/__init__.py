"""Run the chains in blocks of sweeps, on threads and devices."""
