from benchmarks import report
from benchmarks.evidence import nested, ours

if __name__ == "__main__":
    report.main(
        "Estimate the evidence where the answers are known.",
        "benchmarks.md",
        {"errors": ours.run, "nested": nested.run},
    )
