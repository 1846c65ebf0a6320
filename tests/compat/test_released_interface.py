"""Whatever a release offered is still there, and takes the arguments that it took."""

import importlib
import json
import pkgutil

import pytest
import yaml
from helpers import ROOT
from released.record import arguments_of

from thzjrc.cli.keys import command_keys

INTERFACES = {
    name: json.loads((ROOT / "tests/released" / name / "interface.json").read_text()) for name in ("v1", "v2", "v3")
}
MODULES = [(release, module) for release, interface in INTERFACES.items() for module in interface["modules"]]


@pytest.mark.parametrize("release, module", MODULES)
def test_every_name_imports_from_its_place_and_takes_its_arguments(release, module):
    for name, arguments in INTERFACES[release]["modules"][module].items():
        owner, value = None, importlib.import_module(module)
        for part in name.split("."):
            owner = value
            value = None if part in getattr(owner, "__dataclass_fields__", ()) else getattr(owner, part)
        if arguments is None:
            continue
        old, new = arguments.split(), arguments_of(value).split()
        for place, argument in enumerate(old):
            assert argument in new if "*" in argument else new[place] in (argument, f"{argument}="), (name, new)
        assert all(each.endswith("=") or "*" in each for each in new[len(old) :]), (name, new)


@pytest.mark.parametrize("release", INTERFACES)
def test_every_key_choice_and_target_is_still_there(release):
    interface = INTERFACES[release]
    assert all(set(keys) <= set(command_keys(name)) for name, keys in interface["keys"].items())
    assert all((ROOT / "conf" / f"{choice}.yaml").exists() for choice in interface["choices"])
    assert all(callable(pkgutil.resolve_name(target)) for target in interface["targets"])
    for choice, keys in interface.get("own_keys", {}).items():
        entry = yaml.safe_load((ROOT / "conf" / f"{choice}.yaml").read_text())
        assert set(keys) <= set(entry.get("model", entry)), choice
