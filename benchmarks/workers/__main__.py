from benchmarks import report
from benchmarks.workers.tables import PARTS

if __name__ == "__main__":
    report.main("Count the serial rounds of solves on a pool.", "benchmarks.md", PARTS)
