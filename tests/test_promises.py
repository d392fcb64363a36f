"""What each release offered and stored, so that taking any of it away fails a test.

The lists are in promises_RELEASE.py, and later releases may add to what they name. In a signature,
``=`` marks a default, ``*`` the start of the keyword-only arguments, and ``**`` further keywords.
"""

import dataclasses
import importlib
import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import gymnasium
import numpy as np
import promises_6aa20ad as second
import promises_de4dbe9 as first
import pytest
from click.testing import CliRunner
from command_support import quick_charts_in_an_empty_folder, results  # noqa: F401
from gymnasium.envs.registration import EnvSpec

import sparsegain
from sparsegain.agents import ModelFreeAgent
from sparsegain.envs import allowed_links, load_gain, load_system
from sparsegain.model_based import cost
from sparsegain.scripts.cli import main
from support import RELEASED

RELEASES = {"de4dbe9": first, "6aa20ad": second}
STORED = RELEASED / "de4dbe9" / "design"


def listed(table):
    return [(name, key) for name, release in RELEASES.items() for key in getattr(release, table)]


@pytest.mark.parametrize(("release", "module"), listed("NAMES"))
def test_released_names_take_their_released_arguments(release, module):
    package = importlib.import_module(module)
    for line in RELEASES[release].NAMES[module].strip().splitlines():
        name, called, arguments = line.strip().removesuffix(")").partition("(")
        assert name.split(".")[0] in getattr(package, "__all__", dir(package)), name
        found = reduce(getattr, name.split("."), package)
        if called:
            assert_accepts(found, arguments.split(", ") if arguments else [], name)
        if dataclasses.is_dataclass(found) and called:
            fields = {field.name for field in dataclasses.fields(found)} | {"*", *dir(found)}
            assert {word.rstrip("=") for word in arguments.split(", ")} <= fields, name


def assert_accepts(function, words, name):
    signature = inspect.signature(function)
    own = {"self": None} if "self" in signature.parameters else {}
    positional = [
        word.rstrip("=")
        for word in (words[: words.index("*")] if "*" in words else words)
        if word != "**"
    ]
    assert [p for p in signature.parameters if p != "self"][: len(positional)] == positional, name
    signature.bind_partial(*own, *positional)
    named = [word for word in words if not word.startswith("*")]
    signature.bind(**own, **dict.fromkeys(word.rstrip("=") for word in named))
    signature.bind(**own, **dict.fromkeys(word for word in named if not word.endswith("=")))


@pytest.mark.parametrize(
    "changed", [lambda a, c=0: 0, lambda a, b: 0, lambda b=0, a=0: 0, lambda a, *, b=0: 0]
)
def test_the_check_sees_a_changed_signature(changed):
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts(changed, ["a", "b="], "changed")


@pytest.mark.parametrize(("release", "path"), listed("FLAGS"))
def test_released_flags_exist(release, path):
    command = reduce(lambda group, name: group.get_command(None, name), path.split(), main)
    known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
    assert set(RELEASES[release].FLAGS[path].split()) <= known


def test_a_system_keeps_its_fields_and_errors_stay_value_errors():
    system = load_system("chain")
    assert [name for name in first.SYSTEM_FIELDS.split() if not hasattr(system, name)] == []
    assert issubclass(sparsegain.errors.SparsegainError, ValueError)


def test_a_stored_results_folder_opens_and_gives_its_figures_again():
    stored = json.loads((STORED / "summary.json").read_text())
    K, system = np.load(STORED / "gain.npy"), load_system(STORED / "system.npz")
    assert all(np.array_equal(load_gain(STORED / f"gain.{kind}"), K) for kind in ("csv", "mat"))
    assert np.array_equal(allowed_links(system, STORED / "links.csv"), K != 0)

    shutil.copytree(STORED, "again")
    lines = {
        "evaluate": [str(STORED / "system.npz"), "--gain", str(STORED / "gain.npy")],
        "design": [
            "chain",
            "--dynamics",
            "swing",
            "--actuated",
            "2,4,6",
            "--keep",
            "6",
            "--out",
            "again",
        ],
    }
    for command, arguments in lines.items():
        result = CliRunner().invoke(main, [command, *arguments, "--json"])
        assert result.exit_code == 0, result.output
        found = json.loads(result.stdout)
        for key in ("states", "links", "cost", "optimal_cost", "radius", "noise_margin"):
            assert found[key] == pytest.approx(stored[key], rel=1e-5), key
    assert stored.keys() <= found.keys() and stored["settings"].keys() <= found["settings"].keys()
    header = (STORED / "links.csv").read_text().splitlines()[0]
    assert Path("again/links.csv").read_text().startswith(header)


@pytest.fixture
def stored():
    """The files of 6aa20ad, as ./stored."""
    return Path(shutil.copytree(RELEASED / "6aa20ad", "stored"))


def keys_of(summary):
    keys = set(summary)
    for key, value in summary.items():
        item = value[0] if isinstance(value, list) and value else value
        if isinstance(item, dict):
            keys |= {f"{key}.{inner}" for inner in item}
    return keys


@pytest.mark.parametrize("solver", second.SYSTEM_FIELDS)
def test_both_kinds_of_system_keep_their_fields(solver):
    system = load_system("chain", solver=solver)
    assert [
        name for name in second.SYSTEM_FIELDS[solver].split() if not hasattr(system, name)
    ] == []


@pytest.mark.parametrize("line", second.SUMMARIES)
def test_summaries_keep_their_keys(stored, line):
    assert set(second.SUMMARIES[line].split()) - keys_of(results(line)) == set()


@pytest.mark.parametrize(
    ("name", "source", "options", "keep", "value"),
    [
        ("sparse", "chain", "--solver sparse", 5, 7.806147),
        ("output", "stored/output/system.npz", "--feedback output", 2, 6.217177),
    ],
)
def test_a_stored_design_keeps_its_cost_and_keys(stored, name, source, options, keep, value):
    folder = f"stored/{name}"
    evaluated = results(f"evaluate {folder}/system.npz {options} --gain {folder}/gain.npy")
    assert evaluated["cost"] == pytest.approx(value, rel=1e-6)

    found = results(f"design {source} {options} --keep {keep}")
    assert found["links"] <= keep and found["cost"] <= value * (1 + 1e-4)
    assert keys_of(json.loads(Path(folder, "summary.json").read_text())) - keys_of(found) == set()
    header = Path(folder, "links.csv").read_text().splitlines()[0]
    assert Path("out/links.csv").read_text().startswith(header)


def test_a_stored_output_gain_acts_on_the_stored_outputs(stored):
    system, K = load_system(stored / "output/system.npz"), load_gain(stored / "output/gain.npy")
    assert system.correlated
    assert cost(system, K @ system.C) == pytest.approx(6.217177, rel=1e-6)


def test_a_stored_agent_designs_as_it_did(stored):
    design = ModelFreeAgent.load(stored / "agent.npz").design(keep=1)
    assert design.cost == pytest.approx(5.3419, rel=1e-4)


def test_a_stored_spec_gives_the_same_seeded_trajectory(stored):
    env = gymnasium.make(EnvSpec.from_json((stored / "spec.json").read_text()))
    env.reset(seed=0)
    rewards = [env.step(np.ones(env.action_space.shape))[1] for _ in range(2)]
    assert rewards[1] == pytest.approx(-3.04838338, rel=1e-7)


def test_a_stored_ppo_model_acts_as_its_gain(stored):
    from stable_baselines3 import PPO

    model, K = PPO.load(stored / "ppo/model.zip", device="cpu"), np.load(stored / "ppo/gain.npy")
    states = np.random.default_rng(0).normal(size=(5, K.shape[1]))
    assert np.allclose(model.predict(states, deterministic=True)[0], states @ K.T, atol=1e-5)
