from benchmarks import report
from benchmarks.speed import chains, fields, kernel

if __name__ == "__main__":
    report.main(
        "Measure single features of mess_jax. Run it on an idle machine.",
        "benchmarks.md",
        {
            "kernel": kernel.run,
            "fields": fields.run,
            "chains": chains.run_scaling,
            "maps": chains.draw_maps,
        },
    )
