import dataclasses
import inspect

import click
from click.testing import CliRunner

from sparsegain.envs import loading
from sparsegain.envs.readers.options import Options
from sparsegain.scripts.options.system import system_options


@click.command()
@click.argument("source")
@system_options
def command(source, load):
    load(source)


def test_every_keyword_of_load_system_is_an_option():
    names = {parameter.name for parameter in command.params}
    assert names == set(inspect.signature(loading.load_system).parameters)
    assert names - {"source"} == {field.name for field in dataclasses.fields(Options)}


def test_only_the_options_given_are_passed_on(monkeypatch):
    calls = []
    monkeypatch.setattr(loading, "load_system", lambda source, **given: calls.append(given))
    CliRunner().invoke(command, ["x"])
    CliRunner().invoke(command, "x --edge-noise 0 --no-header --discrete --ground a --ground b")
    assert calls == [{}, {"edge_noise": 0, "header": False, "discrete": True, "ground": ("a", "b")}]
