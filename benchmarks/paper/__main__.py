from benchmarks import report
from benchmarks.paper import (
    classification,
    darcy,
    deconvolution,
    dimensions,
    pairs,
    tables,
)

PARTS = {
    "classification": classification.run,
    "deconvolution": deconvolution.run,
    "pairs": pairs.run,
    "tables": tables.run,
    "dimensions": dimensions.run,
    "darcy": darcy.run,
}

if __name__ == "__main__":
    report.main("Reproduce the paper's experiments.", "paper.md", PARTS)
