"""From the kernel to a finished run: chains, progress, checkpoints and diagnostics."""
