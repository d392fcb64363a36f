"""The options for real wires and for memory. They are the keywords of ``law_for``."""

from __future__ import annotations

from typing import Any

import click

from sparsegain.scripts.options.common import Count, Share, option_group, valued
from sparsegain.scripts.options.system import table_format

_OPTIONS = {
    "--sites": valued("FILE", "Table of name and site. Links between sites are remote."),
    "--delay": valued("STEPS", "Each remote link is this many steps late.", Count()),
    "--packet-loss": valued("SHARE", "Each remote link loses this share of packets.", Share()),
    "--links": valued("FILE", "Table of actuator, sensor, delay and packet loss."),
    "--sensor-variance": valued("VARIANCES", "White noise on each reading, in the forms of --Q."),
    "--memory": valued("N|full", "States of each actuator's own filter, or one shared filter."),
    "--integrate": valued("NAMES", "Integral action on these sensors; NAME=2 is twice as fast."),
    "--washout": valued(
        "TIME", "Time constant of a high-pass on every sensor.", click.FloatRange(0, min_open=True)
    ),
}


def _given(**values: Any) -> dict[str, Any]:
    given = {name: value for name, value in values.items() if value is not None}
    return given | table_format() if given.keys() & {"sites", "links", "sensor_variance"} else given


wires_options = option_group(_OPTIONS, wires=_given)
