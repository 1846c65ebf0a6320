"""Make the leaderboards again, and the manual's page: python benchmarks/leaderboards.py [TASK... | --page]

Each row is the result of the command that it shows, run in outputs/leaderboards. Finished runs there are not repeated.
"""

import json
import re
import shlex
import shutil
import sys
from contextlib import chdir
from pathlib import Path

from thzjrc.api.built_in_task import task_names
from thzjrc.api.task import make_task
from thzjrc.cli.app import main
from thzjrc.evaluation.board import OF_ONE_REPORT
from thzjrc.evaluation.ranking import difference, ranked
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.evaluation.tables import as_markdown, as_table

ROOT = Path(__file__).absolute().parent.parent
ORDER = [
    "paper_beams",
    "partial_beams",
    "noisy_channel",
    "four_users",
    "room_pilots",
    "any_site_pilots",
    "faint_targets",
    "moving_user",
    "wideband_beams",
    "ofdm_pilots",
]
MOST_SHIPPED_BYTES = 1_500_000
QUIET = ["logger=csv"]
OTHER_PROBES = {"any_site_pilots": "leading"}  # the 15-line module is shown on these too


def run(command):
    program, *arguments = shlex.split(command)
    print(command, flush=True)
    more = ["resume=true", "trainer.enable_progress_bar=false"] if program.endswith("train") else ["overwrite=true"]
    if main(program.removeprefix("thzjrc-"), [*arguments, *more, *QUIET]):
        sys.exit(1)


def rows_of(command, before=""):
    run(f"{command} out=report")
    rows = json.loads(Path("report/metrics.json").read_text())["methods"].values()
    return [
        {key: x for key, x in row.items() if key not in OF_ONE_REPORT} | {"command": before + command} for row in rows
    ]


def trained(benchmark, keys, folder):
    command = shlex.join(["thzjrc-train", f"task={benchmark.name}", *keys.split(), f"out={folder}"])
    run(command)
    return f"{command} && "


def make(task):
    benchmark = task.benchmark
    name, evaluate = benchmark.name, f"thzjrc-evaluate task={benchmark.name}"
    rows = rows_of(f"{evaluate} 'methods=[{','.join([*scorer_of(task).ceilings(), *benchmark.classical])}]'")
    benchmark.publish(scorer_of(task).full_definition(), rows)

    shipped, folder = benchmark.shipped, f"runs/{name}"
    before = "" if shipped else trained(benchmark, benchmark.network, folder)
    ours, untrained = sorted(
        rows_of(f"{evaluate} checkpoints={shipped or folder}", before), key=lambda row: row["kind"]
    )
    if not shipped and (checkpoint := next(Path(folder).glob("*.ckpt"))).stat().st_size < MOST_SHIPPED_BYTES:
        shipped = name
        shutil.copy(checkpoint, ROOT / f"models/shipped/{name}.ckpt")
    rows += [ours | {"shipped": shipped}, untrained]

    modules = {"small": "model=small_recurrent" if name == "moving_user" else "model=small"}
    if probes := OTHER_PROBES.get(name):
        modules[f"small_{probes}"] = f"model=small sounding.probes={probes}"
    for suffix, keys in modules.items():
        before = trained(benchmark, keys, f"{folder}_{suffix}")
        for row in rows_of(f"{evaluate} checkpoints={folder}_{suffix}", before):
            names = {
                "name": re.sub("Small(Recurrent)?", suffix.capitalize(), row["name"]),
                "label": re.sub("Small(Recurrent)?", "The 15-line module", row["label"]),
            }
            rows.append(row | names | {"kind": row["kind"].replace("network", "module")})
    benchmark.publish(scorer_of(task).full_definition(), rows)


def page(benchmarks):
    lines = (ROOT / "docs/leaderboards.md").read_text().partition("\n## paper_beams")[0].splitlines()
    for benchmark in benchmarks:
        rows = ranked(benchmark.leaderboard())
        about = " ".join(filter(None, (benchmark.about, benchmark.scoring, verdict(rows))))
        lines += ["", f"## {benchmark.name}", "", about, "", as_markdown(as_table(rows))]
        lines += ["```bash", *dict.fromkeys(row["command"] for row in rows), "```"]
    (ROOT / "docs/leaderboards.md").write_text("\n".join(lines) + "\n")


def verdict(rows):
    learned = next(row for row in rows if row["kind"] in ("network", "module"))
    if learned["verdict"] == "tie":
        return "**The best network and the best classical method tie.**"
    rival, *others = (row for row in rows if row["kind"] == "classical")
    if rival["name"] == "any_site":  # a rival that is itself a network
        gap, interval = difference(learned, others[0])
        return (
            f"**Against the best classical method, our network has {gap:+.2f} ± {interval:.2f}. Against `any_site`, "
            f"which hears four narrow slots and which the leads count from, it has {learned['lead']:+.2f}.**"
        )
    leader = "network" if learned["lead"] > 0 else "classical method"
    return f"**The best {leader} leads by {abs(learned['lead']):.2f} ± {learned['lead_ci']:.2f}.**"


if __name__ == "__main__":
    assert sorted(ORDER) == task_names()
    tasks = {name: make_task(name, {}, needs_store=False) for name in ORDER}
    for name in [] if sys.argv[1:] == ["--page"] else sys.argv[1:] or ORDER:
        (folder := ROOT / "outputs/leaderboards" / name).mkdir(parents=True, exist_ok=True)
        task = tasks[name]
        task.benchmark.publish(scorer_of(task).full_definition(), [])
        with chdir(folder):
            make(task)
    if sys.argv[1:] in ([], ["--page"]):
        page(task.benchmark for task in tasks.values())
