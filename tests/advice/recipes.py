"""The settings in docs/recipes.md, by their headings."""

import re

import yaml

from tests.support.tools import ROOT

_SECTION = re.compile(r"^## ([^\n]*).*?```yaml\n(.*?)```", re.MULTILINE | re.DOTALL)
RECIPES = {
    heading: yaml.safe_load(text)
    for heading, text in _SECTION.findall((ROOT / "docs/recipes.md").read_text())
}
