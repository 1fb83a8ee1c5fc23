from benchmarks import report
from benchmarks.paper import classification, deconvolution, dimensions, tables

if __name__ == "__main__":
    report.main(
        "Reproduce the paper's experiments.",
        "paper.md",
        {
            "classification": classification.run,
            "deconvolution": deconvolution.run,
            "tables": tables.run,
            "dimensions": dimensions.run,
        },
    )
