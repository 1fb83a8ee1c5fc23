from benchmarks import report
from benchmarks.evidence import nested, ours

if __name__ == "__main__":
    report.main(
        "Weigh modes and estimate the evidence where the answers are known.",
        "benchmarks.md",
        {
            "modes": ours.run_modes,
            "curved": ours.run_curved,
            "honesty": ours.run_honesty,
            "nested": nested.run,
        },
    )
