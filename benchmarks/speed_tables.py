"""The tables of `benchmarks.speed`."""

from benchmarks.report import publish, software, table
from benchmarks.speed_cases import HUGE, LARGE, MATRICES, SEEDS, SMALL, TINY, TREE, WHOLE

# By optimizer, and then by the name of the figure.
Facts = dict[str, dict[str, float]]


def with_interval(row: dict[str, float]) -> str:
    return f"{row['ratio']:.2f} [{row['low']:.2f}, {row['high']:.2f}]"


def case_table(facts: Facts) -> str:
    header = ["optimizer", "step, ms", "x Adam", "compile, s", "state, MB", "temporary, MB"]
    rows = (
        [name, f"{1e3 * row['step']:.3g}", with_interval(row), f"{row['compile']:.1f}"]
        + [f"{row[kind] * row['param_bytes'] / 1e6:.2f}" for kind in ("state", "temporary")]
        for name, row in facts.items()
    )
    return table(header, rows)


def summary(saved: dict[str, Facts]) -> str:
    names = ["leashed_cocob", "leashed_adam", "leashed", "guaranteed Adam", "Prodigy", "COCOB"]
    titles = {
        WHOLE: "a whole training step of a transformer",
        SMALL: "a whole training step of an MLP of 2.9 million params",
        TINY: "a whole training step of an MLP of 13,000",
        TREE: "the update alone, on GPT-2's tree of 1e7 params",
        SEEDS: "the update alone, for 1,024 seeds under `vmap`",
    }
    rows = [[title, *(f"{saved[c][n]['ratio']:.2f}" for n in names)] for c, title in titles.items()]
    whole = saved[WHOLE]

    def over_adams(key: str) -> list[str]:
        return [f"{whole[name][key] / whole['Adam'][key]:.1f}" for name in names]

    rows.insert(1, ["compiling that step", *over_adams("compile")])
    rows.append(["state", *over_adams("state")])
    rows.append(["state, on params in bfloat16", *over_adams("half_state")])
    return table(["over Adam's", *names], rows)


def growth(saved: dict[str, Facts]) -> str:
    def row(name: str) -> list[str]:
        pair = saved[LARGE][name], saved[HUGE][name]
        times = (f"{1e9 * facts['step'] / (facts['param_bytes'] / 4):.1f}" for facts in pair)
        memory = (f"{facts['state'] + facts['temporary']:.1f}" for facts in pair)
        return [name, *times, *map(with_interval, pair), *memory]

    kinds = ["ns a param", "x Adam", "memory"]
    header = ["", *(f"{kind}, {size}" for kind in kinds for size in ("1e7", "1e8"))]
    return table(header, map(row, saved[HUGE]))


def matrices(saved: dict[str, Facts]) -> str:
    usual = saved[MATRICES[12]]
    names = [name for name in usual if name != "Adam"]
    rows = [
        [f"a whole step, batch {batch}", *(with_interval(saved[case][name]) for name in names)]
        for batch, case in MATRICES.items()
    ]
    for key, title in (("compile", "compiling it"), ("state", "state")):
        rows.append([title, *(f"{usual[name][key] / usual['Adam'][key]:.1f}" for name in names)])
    return table(["over Adam's", *names], rows)


def publish_all(saved: dict[str, Facts]) -> None:
    plain = {name: facts for name, facts in saved.items() if name not in MATRICES.values()}
    tables = [f"### {name}\n\n{case_table(facts)}" for name, facts in plain.items()]
    publish("speed", "\n".join([f"Measured with {software()}.\n", *tables]))
    publish("speed-summary", summary(saved))
    publish("speed-matrices", matrices(saved))
    publish("speed-growth", growth(saved))
