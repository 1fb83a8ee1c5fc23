from benchmarks import report
from benchmarks.speed import (
    chains,
    gradients,
    hyperparameters,
    kernel,
    references,
    scaling,
    sparse,
)

if __name__ == "__main__":
    report.main(
        "Measure single features of mess_jax. Run it on an idle machine.",
        "benchmarks.md",
        {
            "kernel": kernel.run,
            "translated": hyperparameters.run_translated,
            "large": hyperparameters.run_large,
            "gradients": gradients.run,
            "numpyro": hyperparameters.run_numpyro,
            "sparse": sparse.run,
            "references": references.run,
            "scaling": scaling.run,
            "chains": chains.run_scaling,
            "batches": chains.run_batches,
            "recycling": chains.run_recycling,
            "maps": chains.run_maps,
        },
    )
