"""Runs what the results file lacks, and rewrites the tables."""

from benchmarks.quality.entries import quality_suite
from benchmarks.quality.plot import plot
from benchmarks.quality.suite import NotRunError
from benchmarks.quality.tables import all_tables
from benchmarks.quality.workers import run_command
from benchmarks.report import publish, save_plot

if __name__ == "__main__":
    suite = run_command(quality_suite, __doc__)
    try:
        tables = all_tables(suite)
    except NotRunError as error:
        raise SystemExit(f"The runs are saved, but the tables are unchanged: {error}") from None
    for name, text in tables.items():
        publish(f"quality-{name}", text)
    save_plot(plot(suite), "quality")
