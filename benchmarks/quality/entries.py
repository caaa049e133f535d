"""Everything that the benchmark runs, and under which conditions."""

from pathlib import Path

from benchmarks.quality import ours, peers, tasks
from benchmarks.quality.bases import BASES
from benchmarks.quality.suite import Entry, Suite
from benchmarks.quality.train import CONDITIONS
from benchmarks.report import RESULTS

DEFAULT_FILE = RESULTS / "quality.csv"
SEEDS = 5
YARDSTICK = "yardstick"
SPIKES = ("early spike", "late spike")
DISTURBED = tuple(CONDITIONS)[1:]
# Variants and disturbed runs are many, and all go stale with our code, so they get fewer tasks.
STUDIED = (
    *("logistic", "least-squares", "poisson", "softmax"),
    *tasks.REGIMES["image networks"],
    *("transformer", "gru", "fine-tune"),
)
# What some pieces of `leashed_cocob` are there for.
HARD = ("memorise", "ill-conditioned", "sine")
# The same for `leashed_adam`.
TRYING = (*HARD, "100-steps", "lora", "new-pixels", "pinn")

ENTRIES = {
    YARDSTICK: Entry(peers.YARDSTICK, rate=(3.16e-4, 0.316)),
    **{name: Entry(forms, rate, conditions=SPIKES) for name, (rate, forms) in peers.PEERS.items()},
    **{
        f"tuned {name}": Entry(base.forms(), base.rates, only_studied_tasks=True)
        for name, base in BASES.items()
    },
    "leashed_adam": Entry(ours.LEASHED_ADAM, is_ours=True, conditions=DISTURBED, is_frozen=True),
    "leashed_cocob": Entry(ours.LEASHED_COCOB, is_ours=True, conditions=DISTURBED, is_frozen=True),
    **{name: Entry(forms, is_ours=True) for name, forms in ours.COCOB_WEALTHS.items()},
    **{name: Entry(forms, is_ours=True) for name, forms in ours.ADAM_SETTINGS.items()},
    **{
        name: Entry(
            forms,
            is_ours=True,
            conditions=SPIKES if name == "spikes not cut" else (),
            only_studied_tasks=True,
            more_tasks=HARD,
        )
        for name, forms in ours.COCOB_ABLATIONS.items()
    },
    "leashed": Entry(ours.LEASHED, is_ours=True, conditions=SPIKES, is_frozen=True),
    **{
        name: Entry(
            forms,
            is_ours=True,
            conditions=SPIKES if name == "no truncation" else (),
            only_studied_tasks=True,
            more_tasks=TRYING,
        )
        for name, forms in ours.ABLATIONS.items()
    },
    **{
        name: Entry(forms, is_ours=True, only_studied_tasks=True)
        for name, forms in (ours.TUNED_BASES | ours.LEASHED_SETTINGS).items()
    },
}


def quality_suite(file: Path = DEFAULT_FILE, seeds: int = SEEDS) -> Suite:
    return Suite(tasks.TASKS, ENTRIES, file, range(seeds), range(seeds), STUDIED)
