import importlib
import pathlib
import re

from rolebreak_jax.analysis.analyze import ANALYSES
from rolebreak_jax.experiments.baselines import all_methods
from rolebreak_jax.report.paper_tables import TABLES

PAGE = (pathlib.Path(__file__).parents[2] / "docs" / "method.md").read_text()


def test_the_map_from_the_paper_names_what_exists_and_leaves_nothing_out():
    functions = re.findall(r"`([\w/]+)\.py`: `(\w+)`", PAGE)
    assert len(functions) > 25
    for path, name in functions:
        assert hasattr(importlib.import_module("rolebreak_jax." + path.replace("/", ".")), name)
    assert set(re.findall(r"--only=(\w+)", PAGE)) == {analysis.name for analysis in ANALYSES}
    assert set(re.findall(r"--methods=(\w+)", PAGE)) <= all_methods().keys()
    table_rows = [line.split(" | ") for line in PAGE.splitlines() if ".py`: " in line]
    assert {row[4].strip("`| ") for row in table_rows if len(row) == 5} == {t.name for t in TABLES}
