"""The smallest task that a user could write, and a module for it."""

import torch

import thzjrc


def misfit(answers, totals):
    return answers[:, 0] - totals


class Sum(thzjrc.Task):
    input_shape = (4,)
    output_shape = (1,)
    metrics = (
        thzjrc.Metric("fit", lambda *pair: -misfit(*pair).square()),
        thzjrc.Metric("error", lambda *pair: misfit(*pair).abs(), "min"),
    )
    benchmark = thzjrc.Benchmark("sum_v1", cases=100)

    def draw(self, split, numbers, rng):
        terms = torch.from_numpy(rng.standard_normal((len(numbers), 4), "float32"))
        return thzjrc.Cases(terms, terms.sum(1))

    def run(self, method, cases):
        return method(cases.known)

    def baselines(self):
        return {"sum": lambda terms: terms.sum(1, keepdim=True)}


class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(4, 1)

    def exact(self):
        torch.nn.init.ones_(self.weight)
        torch.nn.init.zeros_(self.bias)
        return self
