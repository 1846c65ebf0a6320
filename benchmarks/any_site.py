"""The shipped network on traced sites and on each family of random ones: python benchmarks/any_site.py PATHS.npz..."""

import logging
import sys
from dataclasses import replace

import thzjrc
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.evaluation import Entry, compare
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.entries import seconds_per_call
from thzjrc.physics import Propagation
from thzjrc.physics.sites import RandomSites
from thzjrc.solvers import Direct, FromPilots, MMOAltMin

RIVALS = ("hedged_scattered", "hedged_pursuit", "pursuit", "omp_random")

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    network, task = thzjrc.load_network("any_site"), thzjrc.task("any_site_pilots")
    methods = {"direct": Direct(), "mmo": MMOAltMin()}
    methods |= {"any_site": network.method(), "untrained": network.untrained().method()}
    methods |= {name: FromPilots(task.baselines()[name].estimator, Direct()) for name in RIVALS}
    scenario = Scenario(network.system)
    places = {
        file: TrialSet(scenario, 500, True, source=thzjrc.read_channels(file, system=network.system))
        for file in sys.argv[1:]
    }
    for kind in ("street", "square", "hall"):
        places[kind] = TrialSet(replace(scenario, propagation=Propagation(sites=RandomSites(kinds=(kind,)))), 200, True)
    for place, cases in places.items():
        print(place)
        for row in compare([Entry.of(*each) for each in methods.items()], [], cases)["methods"].values():
            print(f"  {row['label']:44} {row['rate']:6.2f} {row['gain_db']:6.2f}", flush=True)
    case, method = places["street"].scenario.problem(Purpose.EVALUATION, range(1), dense=True), network.method()
    pilots = method.sound(case)
    print(f"pilots to beams: {1e3 * seconds_per_call(lambda: network.estimate(pilots)):.1f} ms")
    print(f"pilots to F_RF and F_BB: {1e3 * seconds_per_call(lambda: method.design(case, pilots)):.1f} ms")
