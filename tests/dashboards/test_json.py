"""The committed dashboards against their source, Grafana's own types, and each other."""

import copy
import itertools
import json
import re
import shutil
import subprocess

import pytest
import yaml
from jsonschema import Draft7Validator

from dashboards.generate import FOLDER, generate
from heartward.operations.grafana import PLUGIN, UID, data_source
from heartward.store.migrate import migrations
from tests.dashboards.viewer import ASKED, BOARDS
from tests.support import missing

ROOT = FOLDER.parents[1]
SOURCE = {"type": PLUGIN, "uid": UID}


@pytest.fixture(scope="module")
def types():
    folder = FOLDER.with_name("types")
    if not shutil.which("npm"):
        missing("Grafana's types come through npm: install Node.js 18 or later")
    installed = folder / "node_modules" / ".package-lock.json"
    if not installed.exists() or installed.stat().st_mtime < (folder / "package-lock.json").stat().st_mtime:
        done = subprocess.run(["npm", "ci", "--no-audit", "--no-fund"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            missing(f"`npm ci` failed in {folder}: {done.stderr[-500:]}")
    return json.loads(subprocess.check_output(["node", "to-json-schema.cjs"], cwd=folder))


def problems(dashboard, types):
    """The types leave a panel's options, its field options and the values of overrides open, so each is checked too."""
    dashboard = copy.deepcopy(dashboard)
    for annotation in dashboard.get("annotations", {}).get("list", []):
        del annotation["target"]  # typed only for Grafana's built-in data source
    checks = [(types["dashboard"]["Dashboard"], dashboard)]
    for panel in dashboard["panels"]:
        own, defaults = types[panel["type"]], panel["fieldConfig"]["defaults"]
        checks.append((own["Options"], panel["options"]))
        custom = [defaults["custom"]] if "custom" in defaults else []
        for setting in (each for override in panel["fieldConfig"]["overrides"] for each in override["properties"]):
            head, *rest = setting["id"].split(".")
            if rest == ["hideFrom", "viz"]:
                hidden = {"viz": setting["value"], "legend": False, "tooltip": False}
                custom.append(defaults["custom"] | {"hideFrom": hidden})
            elif head == "custom":
                custom.append(defaults.get("custom", {}) | {".".join(rest): setting["value"]})
            else:
                checks.append((types["dashboard"]["FieldConfig"], {setting["id"]: setting["value"]}))
        checks += [(own["FieldConfig"], each) for each in custom]
    return [
        f"{error.json_path}: {error.message[:300]}"
        for schema, value in checks
        for error in Draft7Validator(schema).iter_errors(value)
    ]


@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")  # file provisioning and grafana-client take version 1
def test_the_committed_json_is_what_the_code_makes():
    assert {file.name: file.read_text("utf-8") for file in FOLDER.iterdir()} == generate(), "run `make dashboards`"


@pytest.mark.parametrize("board", BOARDS)
def test_a_dashboard_fits_grafanas_types(board, types):
    assert problems(BOARDS[board], types) == []


@pytest.mark.parametrize(
    ("board", "right", "wrong"),
    [
        ("ward", '"refresh": "2s"', '"refreshes": "2s"'),
        ("ward", '"cellHeight": "sm"', '"cellHeight": "small"'),
        ("ward", '"color-background"', '"colour-background"'),
        ("ward", '"id": "mappings"', '"id": "mapping"'),
        ("patient", '"custom.fillBelowTo"', '"custom.fillBelow"'),
        ("patient", '"spanNulls": false', '"spanNulls": "no"'),
        ("patient", '"mergeValues"', '"merge"'),
        ("devices", '"mode": "coords"', '"mode": "coordinates"'),
    ],
)
def test_the_types_catch_a_slip(board, right, wrong, types):
    assert problems(json.loads(json.dumps(BOARDS[board]).replace(right, wrong)), types)


@pytest.mark.parametrize("board", BOARDS)
def test_panels_have_their_own_ids_and_tile_the_page(board):
    panels = BOARDS[board]["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    assert len({name for of, name in ASKED if of == board and ASKED[of, name].panel}) == sum(
        len(panel["targets"]) for panel in panels
    )
    cells = [
        cell
        for place in (panel["gridPos"] for panel in panels)
        for cell in itertools.product(
            range(place["y"], place["y"] + place["h"]), range(place["x"], place["x"] + place["w"])
        )
    ]
    assert sorted(cells) == list(itertools.product(range(len(cells) // 24), range(24)))


@pytest.mark.parametrize("board", BOARDS)
def test_variables_links_and_data_sources_exist(board):
    dashboard, text = BOARDS[board], json.dumps(BOARDS[board])
    declared = {variable["name"] for variable in dashboard["templating"]["list"]}
    assert set(re.findall(r"\$\{?(?!__)(\w+)", text)) == declared
    assert set(re.findall(r'"/d/([\w-]+)', text)) <= {each["uid"] for each in BOARDS.values()}
    assert all(json.loads(source) == SOURCE for source in re.findall(r'"datasource": (\{.*?\})', text))
    assert all(panel["datasource"] == SOURCE for panel in dashboard["panels"])
    others, *console = dashboard["links"]
    assert others["type"] == "dashboards" and all(each["tags"] == others["tags"] for each in BOARDS.values())
    assert not any("placement" in link for link in dashboard["links"]), "it would be hidden in a menu"
    assert console and all(link["url"].startswith("${console:raw}/") for link in console)
    assert dashboard["refresh"] in dashboard["timepicker"]["refresh_intervals"]


def test_nothing_that_people_typed_is_shown_as_markup_and_no_line_spans_a_gap():
    for board in BOARDS.values():
        assert "markdown" not in json.dumps(board)
        for panel in board["panels"]:
            assert panel["type"] != "text" and "$" not in panel.get("description", "")
            assert not panel["fieldConfig"]["defaults"].get("custom", {}).get("spanNulls")


def test_compose_provisions_the_data_source_that_push_makes():
    folder = FOLDER.with_name("provisioning")
    [provisioned] = yaml.safe_load((folder / "datasources" / "heartward.yml").read_text())["datasources"]
    pushed = data_source("postgresql://heartward_grafana@timescaledb/heartward?sslmode=disable")
    assert provisioned | pushed | {"secureJsonData": None} == provisioned | {"secureJsonData": None}
    [provider] = yaml.safe_load((folder / "dashboards" / "heartward.yml").read_text())["providers"]
    mounts = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["grafana"]["volumes"]
    assert f"./dashboards/json:{provider['options']['path']}:ro" in mounts


def test_whatever_the_panels_read_is_documented():
    manual = (ROOT / "docs" / "dashboards.md").read_text("utf-8")
    made = set(re.findall(r"CREATE \w+ dashboards\.(\w+)", "".join(migrations().values())))
    assert {name for asked in ASKED.values() for name in re.findall(r"dashboards\.(\w+)", asked.sql)} <= made
    assert [name for name in made if not re.search(rf"`{name}[`(]", manual)] == []


def test_the_lock_file_names_no_registry():
    assert '"resolved"' not in (FOLDER.with_name("types") / "package-lock.json").read_text()
