"""Brings a checkpoint of any release into today's form. The code behind this knows one format."""

import inspect
from collections.abc import Mapping
from inspect import Parameter
from typing import Any

import torch
from torch import nn

from thzjrc.models.weights import State, fresh_statistics

FIRST_WEIGHTS = "first_weights"  # a plain module's parameters before training, as one vector among its weights


def upgrade_checkpoint(content: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """`kind` is the network's class. Its `first_weights`, if it has any, are for `initial_state_from`."""
    options = content["options"] and _with_keywords_spread(kind, content["options"])
    if options and "learns_from" in options and "learns_from" not in inspect.signature(kind.__init__).parameters:  # type: ignore[misc]
        loss = options.pop("learns_from")
        if content["class"] == "ChannelModule":
            options["loss_name"] = "labels" if loss == "labels" else "score"
    first = content["state_dict"].get(FIRST_WEIGHTS, torch.empty(0))
    return {**content, "options": options, "state_dict": upgraded_weights(content["state_dict"]), FIRST_WEIGHTS: first}


def upgraded_weights(weights: State) -> State:
    return {name: each for name, each in weights.items() if name.removeprefix("network.") != FIRST_WEIGHTS}


def initial_state_from(first_weights: torch.Tensor, module: nn.Module) -> State:
    parameters = dict(module.named_parameters(prefix="module"))
    parts = first_weights.split([each.numel() for each in parameters.values()])
    state = {name: part.reshape(now.shape).to(now) for (name, now), part in zip(parameters.items(), parts, strict=True)}
    return state | fresh_statistics(module)


def _with_keywords_spread(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Older checkpoints hold a constructor's ``**kwargs`` as one dict, under that name."""
    options = dict(options)
    for name, parameter in inspect.signature(kind.__init__).parameters.items():  # type: ignore[misc]
        if parameter.kind == Parameter.VAR_KEYWORD and isinstance(options.get(name), dict):
            options |= options.pop(name)
        elif parameter.kind == Parameter.VAR_POSITIONAL and options.get(name) == []:
            del options[name]
    return options
