from benchmarks import report
from benchmarks.additive.runs import PARTS

if __name__ == "__main__":
    report.main("Time the whole call on additive models.", "benchmarks.md", PARTS)
