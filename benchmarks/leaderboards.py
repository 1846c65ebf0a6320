"""Make the leaderboards again, and the manual's page: python benchmarks/leaderboards.py [TASK... | --page]

Each row is the result of the command that it shows, run in outputs/leaderboards. Finished runs there are not repeated.
"""

import json
import shlex
import shutil
import sys
from contextlib import chdir
from pathlib import Path

from thzjrc.api.named import benchmark_of, task_names
from thzjrc.cli.app import main
from thzjrc.config.settings import Settings
from thzjrc.evaluation.benchmark import CASES, as_table, best_first

ROOT = Path(__file__).absolute().parent.parent
ORDER = [
    "paper_beams",
    "partial_beams",
    "noisy_channel",
    "four_users",
    "room_pilots",
    "any_site_pilots",
    "faint_targets",
]
MOST_SHIPPED_BYTES = 1_500_000
PART = 25  # cases on which the tests score each shipped network again
QUIET = ["logger=csv"]


def run(command):
    program, *arguments = shlex.split(command)
    print(command, flush=True)
    more = ["resume=true", "trainer.enable_progress_bar=false"] if program.endswith("train") else ["overwrite=true"]
    if main(program.removeprefix("thzjrc-"), [*arguments, *more, *QUIET]):
        sys.exit(1)


def rows_of(command, kind, before=""):
    run(f"{command} out=report")
    rows = json.loads(Path("report/metrics.json").read_text())["methods"].values()
    return [row | {"kind": kind, "command": before + command} for row in rows]


def trained(benchmark, keys, folder):
    command = shlex.join(["thzjrc-train", f"task={benchmark.name}", *keys.split(), f"out={folder}"])
    run(command)
    return f"{command} && "


def make(benchmark):
    name, evaluate = benchmark.name, f"thzjrc-evaluate task={benchmark.name}"
    rows = rows_of(f"{evaluate} 'methods=[bound]'", "bound")
    if benchmark.reference:
        rows += rows_of(f"{evaluate} 'methods=[true_channel]'", "bound")
    for method in benchmark.classical:
        rows += rows_of(f"{evaluate} 'methods=[{method}]'", "classical")

    shipped, folder = benchmark.shipped, f"runs/{name}"
    before = "" if shipped else trained(benchmark, benchmark.network, folder)
    rows += rows_of(f"{evaluate} checkpoints={shipped or folder}", "network", before)
    if not shipped and (checkpoint := next(Path(folder).glob("*.ckpt"))).stat().st_size < MOST_SHIPPED_BYTES:
        shipped = name
        shutil.copy(checkpoint, ROOT / f"models/shipped/{name}.ckpt")
    before = trained(benchmark, "model=small", f"{folder}_small")
    rows += rows_of(f"{evaluate} checkpoints={folder}_small", "module", before)
    for row in rows:
        row["label"] = row["label"].replace("Small", "The 15-line module")
        row["kind"] = "untrained" if row["name"].endswith("_untrained") else row["kind"]
    return {"rows": best_first(rows)} | ({"shipped": on_part(name, shipped)} if shipped else {})


def on_part(name, checkpoint):
    import thzjrc

    task = thzjrc.task(name)
    contestant = task.contestant("shipped", "shipped", thzjrc.load_network(checkpoint))
    row = task.named().row(contestant, task.named().cases(task.scenario, task.design_input == "pilots", PART))
    return {"checkpoint": checkpoint, "cases": PART} | {key: row[key] for key in ("score", "rate", "gain_db")}


def page(benchmarks):
    lines = (ROOT / "docs/leaderboards.md").read_text().partition("\n## paper_beams")[0].splitlines()
    for benchmark in benchmarks:
        rows = benchmark.leaderboard()
        table = as_table(rows)
        lines += ["", f"## {benchmark.name}", "", f"{benchmark.about} {benchmark.scoring} {verdict(rows)}", ""]
        lines += [
            "| " + " | ".join(cells) + " |"
            for cells in (table[0], ["---"] * len(table[0]), *(r.values() for r in table))
        ]
        lines += ["", "```bash", *dict.fromkeys(row["command"] for row in rows), "```"]
    (ROOT / "docs/leaderboards.md").write_text("\n".join(lines) + "\n")


def verdict(rows):
    classical, learned = (
        next(row for row in rows if row["kind"] in kinds) for kinds in (["classical"], ["network", "module"])
    )
    lead = learned["score"] - classical["score"]
    if abs(lead) < classical["score_ci"] / 2:
        return "**The best network and the best classical method tie.**"
    return f"**The best {'network' if lead > 0 else 'classical method'} leads by {abs(lead):.1f}.**"


def rounded(values):
    if isinstance(values, dict | list):
        return {k: rounded(x) for k, x in values.items()} if isinstance(values, dict) else list(map(rounded, values))
    return round(values, 3) if isinstance(values, float) else values


if __name__ == "__main__":
    assert sorted(ORDER) == task_names()
    benchmarks = {name: benchmark_of(Settings.of("train", {"task": name})) for name in ORDER}
    (ROOT / "outputs/leaderboards").mkdir(parents=True, exist_ok=True)
    for name in [] if sys.argv[1:] == ["--page"] else sys.argv[1:] or ORDER:
        (folder := ROOT / "outputs/leaderboards" / name).mkdir(exist_ok=True)
        with chdir(folder):
            made = {"task": name, "cases": CASES} | make(benchmarks[name])
        (ROOT / f"src/thzjrc/leaderboards/{name}.json").write_text(json.dumps(rounded(made), indent=1) + "\n")
    if sys.argv[1:] in ([], ["--page"]):
        page(benchmarks.values())
