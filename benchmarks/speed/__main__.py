from benchmarks import report
from benchmarks.speed import references, scaling, sweep, targets

if __name__ == "__main__":
    report.main(
        "Measure mess_jax against its peers. Run it on an idle machine.",
        "benchmarks.md",
        {
            "targets": targets.run,
            "sweep": sweep.run,
            "references": references.run,
            "scaling": scaling.run,
        },
    )
