"""The tracker and its rivals on a file, from frame 16 on: python benchmarks/tracking.py ROUTES.npz [METHOD...]"""

import sys

import thzjrc
from thzjrc.evaluation.scoring import scorer_of

if __name__ == "__main__":
    routes, *methods = sys.argv[1:]
    task = thzjrc.task("moving_user", **{"task.routes": routes})
    methods = methods or [*scorer_of(task).ceilings(), *task.baselines()]
    report = thzjrc.evaluate({"tracker": "tracker"}, task=task, methods=methods, logger="csv")
    for row in report.metrics["methods"].values():
        print(f"{row['label']}: {row['settled_rate']:.2f} bit/s/Hz at {row['settled_gain_db']:.2f} dB")
    print(report.page)
