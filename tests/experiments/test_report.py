import csv
import math
from dataclasses import replace
from pathlib import Path

import pytest
from matplotlib.image import imread

from sb3_rws.experiments.results import Result, read_results, write_results
from sb3_rws.experiments.tables import summarise, to_markdown

ROOT = Path(__file__).parents[2]
SCORES = {
    ("td3bc", "FetchPush"): [10, 11, 12],
    ("td3bc_rws", "FetchPush"): [30, 32, 34],
    ("iql", "FetchPush"): [25, 30, 35],
    ("td3bc_rws", "HandBlockZ"): [50],
}


@pytest.fixture
def results(tmp_path):
    rows = [
        Result(algo, "", task, f"{task}/expert-0.5", seed, 20, 5, score, 0.5, 40.0, f"10:1 20:{score}", 1.0, "f", "k")
        for (algo, task), scores in SCORES.items()
        for seed, score in enumerate(scores)
    ]
    write_results(tmp_path / "results.csv", rows)
    return tmp_path / "results.csv"


def test_tables_and_plots(cli, results, tmp_path):
    assert cli("report", results, "-o", tmp_path / "out")[0] == 0
    assert (tmp_path / "out/table.md").read_text().splitlines()[2:6] == [
        "| iql | **30.0 ± 2.9** (n=3) [3.03] |  |",
        "| td3bc | 11.0 ± 0.6 (n=3) [28.16] |  |",
        "| td3bc_rws | **32.0 ± 1.2** (n=3) [34.19] | 50.0 (n=1) [49.43] |",
        "| the dataset's expert episodes | 40.0 | 40.0 |",
    ]
    assert r"td3bc\_rws & \textbf{32.0 $\pm$ 1.2} (n=3) [34.19]" in (tmp_path / "out/table.tex").read_text()
    iql = next(csv.DictReader((tmp_path / "out/table.csv").read_text().splitlines()))
    assert float(iql["standard_error"]) == pytest.approx(5 / math.sqrt(3), abs=1e-4)
    for name in ("learning_curves", "interquartile_means", "normalised_returns"):
        assert imread(tmp_path / "out" / f"{name}.png").std() > 0.05


def test_a_seed_is_never_counted_twice(cli, results, tmp_path):
    code, output = cli("report", results, results, "-o", tmp_path / "out")
    assert code == 1
    assert "twice" in output


@pytest.mark.parametrize("change", [{"steps": 99}, {"test_episodes": 99}, {"fingerprint": "other"}])
def test_unlike_runs_are_not_pooled_as_seeds(change):
    first = Result("iql", "", "Arm-v0", "logs.csv", 0, 20, 5, 10.0, 0.5, 40.0, "", 1.0, "f", "k")
    assert [cell.mean for cell in summarise([first, replace(first, seed=1, score=20.0)])] == [15]
    assert sorted(cell.mean for cell in summarise([first, replace(first, seed=1, score=20.0, **change)])) == [10, 20]


def test_a_users_text_stays_text(cli, tmp_path):
    row = Result("iql", "a|b $x_$ <i>", "Arm-v0", "=cmd()", 0, 20, 5, 10.0, 0.5, 40.0, "10:1", 1.0, "f", "k")
    write_results(tmp_path / "results.csv", [row])
    assert read_results(tmp_path / "results.csv") == [row]
    assert cli("report", tmp_path / "results.csv", "-o", tmp_path)[0] == 0
    assert r"a\|b \$x\_\$ \<i\>" in (tmp_path / "table.md").read_text()
    assert r"a\textbar{}b \$x\_\$" in (tmp_path / "table.tex").read_text()
    assert all("'=cmd()" in (tmp_path / name).read_text() for name in ("results.csv", "table.csv"))


def test_a_newer_results_file_asks_for_an_upgrade(results):
    results.write_text(results.read_text().replace(",k,1", ",k,99"))
    with pytest.raises(ValueError, match="version 99; upgrade"):
        read_results(results)


def published(folder):
    paths = sorted(path for path in ROOT.glob(f"{folder}/*.csv") if ".superseded" not in path.suffixes)
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@published("results")
def test_the_manuals_tables_are_those_of_the_committed_results(path):
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert to_markdown(summarise(read_results(path))).partition("\n\n")[0] in page


@published("results/study")
def test_the_studys_tables_are_those_of_the_committed_results(path):
    page, results = (ROOT / "docs" / "study.md").read_text(encoding="utf-8"), read_results(path)
    if path.stem not in ("maze", "push", "hand"):
        assert to_markdown(summarise(results)).partition("\n\n")[0] in page
        return
    scores = {cell.method: f"{cell.mean:.1f}" for cell in summarise(results)}
    for variant in {result.variant for result in results}:
        uniform, weighted = (scores.get(f"{algo} ({variant})", "") for algo in ("td3bc", "td3bc_rws"))
        assert f"| {variant} | {uniform} | {weighted} |" in page
