"""The manual's table of limits says what the code does. The refusals are tested beside each kind of input."""

import pkgutil
import re
from pathlib import Path

UNITS = {"": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30}


def test_each_limit_in_the_manual_is_the_one_in_the_code():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    rows = re.findall(r'\| ([\d,e]+) ?(\w*) \| `([\w.]+)(?:\["(.+)"\])?` \|$', page, re.MULTILINE)
    assert len(rows) == page.count("\n|") - 2
    for number, unit, name, key in rows:
        value = pkgutil.resolve_name("sb3_rws.{}:{}".format(*name.rsplit(".", 1)))
        assert (value[key] if key else value) == float(number.replace(",", "")) * UNITS[unit], name
