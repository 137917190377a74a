import csv
import math
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.text import Text
from scipy import stats

from sb3_rws.experiments import plots
from sb3_rws.experiments.overview import mean_over_datasets, to_latex_overview, to_overview
from sb3_rws.experiments.results import Result, read_results, write_results
from sb3_rws.experiments.tables import summarise, to_latex
from sb3_rws.statistics import holm_p_values, welch_p_value

ROOT = Path(__file__).parents[2]
PAIR = ("td3bc", "td3bc_rws")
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
    assert (
        r"TD3+BC + RWS & \textbf{32.0 $\pm$ 1.2} [34.19] & 50.0$^{(1)}$ [49.43] \\" in (tmp_path / "out/table.tex").read_text()
    )
    assert r"TD3+BC & 11.0 $\pm$ 0.6 [28.16] &" in (tmp_path / "out/overview.tex").read_text()
    iql = next(csv.DictReader((tmp_path / "out/table.csv").read_text().splitlines()))
    assert float(iql["standard_error"]) == pytest.approx(5 / math.sqrt(3), abs=1e-4)
    for name in ("learning_curves", "interquartile_means", "normalised_returns"):
        assert imread(tmp_path / "out" / f"{name}.png").std() > 0.05
        drawing = (tmp_path / "out" / f"{name}.pdf").read_bytes()
        assert (drawing[:4], b"/Subtype /Image" in drawing, b"/Type3" in drawing) == (b"%PDF", False, False)


def test_latex_has_a_key_for_each_mark_that_it_uses_and_for_no_other(results):
    rows = read_results(results)
    keys = (
        "over 3 seeds",
        "raised in parentheses",
        "Bold:",
        "In brackets:",
        r"$^\dagger$ Some",
        "empty cell",
        "5 test episodes",
    )
    every_mark = to_latex(summarise([*rows[1:], replace(rows[0], fingerprint="g")]))
    assert [key for key in keys if key not in every_mark] == []
    no_mark = to_latex(summarise([replace(rows[-1], dataset="logs.csv")]))
    assert [key for key in keys if key in no_mark] == ["5 test episodes"]
    assert all(key in to_latex_overview(summarise(rows)) for key in ("In brackets:", "Mean:", "is empty if", "one seed"))


@pytest.mark.parametrize(
    "change",
    [
        {"dataset": "FetchPush/expert-0.5-size-20000"},
        {"dataset": "FetchPush/expert-0.2"},
        {"task": "FetchPick"},
        {"env": "a=1"},
    ],
    ids=str,
)
def test_the_papers_score_stands_only_beside_its_own_task_and_data(results, change):
    row = replace(read_results(results)[0], task="FetchPush-v4")
    assert [summarise([one])[0].paper_score for one in (row, replace(row, **change))] == [3.03, None]


def test_a_figure_says_on_which_episodes_it_is(results):
    def words(figure):
        return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())

    rows = read_results(results)
    curves = words(plots.learning_curves(rows))
    assert all(text in curves for text in ("20 validation episodes", "scores are on 5 test episodes", "TD3+BC + RWS"))
    assert "No run has a learning curve" in words(plots.learning_curves([replace(rows[0], curve="")]))
    bars = words(plots.normalised_returns([replace(rows[0], expert_score=math.nan)]))
    assert "5 test episodes as in the table, divided by that of the best run" in bars


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex (Debian: texlive-latex-recommended)")
def test_the_latex_compiles_with_booktabs_alone_and_fits_the_line(tmp_path):
    rows = read_results(ROOT / "results" / "main.csv")
    cells = summarise([*rows, replace(rows[0], variant="\u03b1 \u65e5 \\x{ 5% & [a]", dataset="/a/long/path/" * 4 + "*.csv")])
    body = rf"{to_latex(cells)}\begin{{table}}{to_latex_overview(cells[:9])}\end{{table}}"
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert (done.returncode, b"Overfull" in done.stdout) == (0, False), done.stdout


def cells_of(scores, experts):
    return summarise(
        Result(algo, "", task, f"{task}/expert-0.5", seed, 20, 5, score, 0.5, experts[task], "", 1.0, "f", "k")
        for (algo, task), seeds in scores.items()
        for seed, score in enumerate(seeds)
    )


def test_on_one_dataset_the_lead_has_students_interval():
    uniform, rws = [10.0, 11.0, 15.0, 12.0], [30.0, 32.0, 37.0]
    cells = cells_of({("iql", "FetchPush"): uniform, ("iql_rws", "FetchPush"): rws}, {"FetchPush": math.nan})
    assert mean_over_datasets(cells, "iql_rws", "iql") == pytest.approx(
        (21, *stats.ttest_ind(rws, uniform).confidence_interval())
    )


def test_the_interval_of_single_seeds_holds_the_true_mean():
    rng, tasks = np.random.default_rng(0), {"FetchPush": (30, 0.5, 40.0), "HandBlockZ": (20, 4, 80.0)}
    experts, hits = {task: expert for task, (_, _, expert) in tasks.items()}, []
    for _ in range(300):
        seeds = {"td3bc": 4, "iql": 1}
        scores = {(algo, task): rng.normal(*tasks[task][:2], n) for task in tasks for algo, n in seeds.items()}
        _, low, high = mean_over_datasets(cells_of(scores, experts), "iql")
        hits.append(low < (75 + 25) / 2 < high)
    assert 0.91 < np.mean(hits) < 0.98


def test_the_overview_claims_no_mean_and_no_interval_that_the_runs_do_not_give():
    scores = {("td3bc", "FetchPush"): [20], ("td3bc", "HandBlockZ"): [40], ("iql_rws", "FetchPush"): [9, 11]}
    scores |= {("td3bc_rws", "FetchPush"): [36], ("td3bc_rws", "HandBlockZ"): [56]}
    assert to_overview(cells_of(scores, {"FetchPush": 40.0, "HandBlockZ": 80.0})).splitlines()[:6] == [
        "| method | FetchPush | HandBlockZ | mean, in % of the expert | RWS adds |",
        "| --- | --- | --- | --- | --- |",
        "| iql_rws | 10.0 ± 1.0 |  |  |  |",
        "| td3bc | 20.0 [28.16] | 40.0 | 50.0 |  |",
        "| td3bc_rws | 36.0 | 56.0 | 80.0 | +30.0 |",
        "| the dataset's expert episodes | 40.0 | 80.0 | 100 |  |",
    ]


def test_a_seed_is_never_counted_twice(cli, results, tmp_path):
    code, output = cli("report", results, results, "-o", tmp_path / "out")
    assert code == 1
    assert "twice" in output


@pytest.mark.parametrize("change", [{"steps": 99}, {"test_episodes": 99}, {"fingerprint": "other"}, {"env": "radius=1"}])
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


def test_holms_correction():
    np.testing.assert_allclose(holm_p_values([0.04, 0.01, 0.6, 0.03, 0.7]), [0.12, 0.05, 1, 0.12, 1])


def page(pattern):
    return "\n".join(path.read_text(encoding="utf-8") for path in ROOT.glob(f"docs/{pattern}"))


def scores(name, **wanted):
    rows = read_results(ROOT / "results" / f"{name}.csv")
    return [row.score for row in rows if vars(row).items() >= wanted.items()]


def test_the_main_table_is_that_of_the_committed_results():
    cells = summarise([row for row in read_results(ROOT / "results" / "main.csv") if row.dataset.endswith("expert-0.5")])
    assert len(cells) == 16 * 6
    assert to_overview(cells) in page("results/six_tasks.md")


@pytest.mark.parametrize("path", sorted(ROOT.glob("results/**/*.md")), ids=lambda path: path.name)
def test_every_table_of_a_benchmark_is_in_the_manual(path):
    tables = re.findall(r"(?:^\|.*\n)+", path.read_text(encoding="utf-8"), re.MULTILINE)
    assert tables
    manual = page("**/*.md")
    shown = [figures for line in manual.splitlines() if line.startswith("|") and len(figures := figures_in(line)) > 1]
    for table in [table for table in tables if table not in manual]:  # the manual may round, and leave columns out
        for row in table.splitlines()[2:]:
            assert any(are_rounded_from(figures, figures_in(row)) for figures in shown), row


def figures_in(row):
    """The numbers after a row's label."""
    return re.findall(r"\d+(?:\.\d+)?", row.split("|", 2)[2])


def are_rounded_from(shown, measured):
    """Whether each figure that is shown is one of the measured ones, in their order."""
    rest = iter(measured)
    return all(
        any(abs(float(one) - float(exact)) <= 0.501 / 10 ** len(one.partition(".")[2]) for exact in rest) for one in shown
    )


def test_the_studys_figures_follow_from_the_committed_results():
    hand, push = {"task": "HandBlockZ"}, {"task": "FetchPush"}
    arms = [({}, "", ""), ({}, "", ""), (hand, "", ""), (hand, "alpha 0.3", ""), (push, "", ""), (push, "alpha 40", "")]
    arms += [({}, "long", "long"), ({}, "terminate", "terminate")]
    rows = re.findall(r"\| `(\w+)` \| (.*) \|", page("study.md"))
    for (name, figures), (task, *variants) in zip(rows, arms, strict=True):
        uniform, rws = (scores(f"study/{name}", algo=a, variant=v, **task) for a, v in zip(PAIR, variants, strict=True))
        assert figures == f"{len(rws)} | {np.mean(uniform):.1f} | {np.mean(rws):.1f} | {welch_p_value(uniform, rws):.3f}"


@pytest.mark.parametrize(
    "name",
    [
        "mazes",
        "maze_parts",
        "arms",
        "objects",
        "object_parts",
        "planner_cost",
        "defaults",
        "grid_defaults",
        "held_out",
        "reference",
    ],
)
def test_the_single_figures_are_those_of_the_committed_results(name):
    for cell in summarise(read_results(ROOT / "results" / f"{name}.csv")):
        lines = [line for line in page("results/*.md").splitlines() if line.startswith(f"| `{cell.dataset.split('/')[0]}")]
        assert f"| {cell.mean:.1f} " in " ".join(lines), cell


def test_results_past_a_limit_are_refused_in_one_line(cli, results, tmp_path, monkeypatch):
    write_results(tmp_path / "many.csv", [replace(read_results(results)[0], dataset=str(number)) for number in range(201)])
    (tmp_path / "long.csv").write_text(results.read_text() + "x" * 200_000)
    monkeypatch.setattr("sb3_rws.experiments.results.MAX_BYTES", 300_000)
    (tmp_path / "large.csv").write_text(results.read_text() * 1000)
    for name, message in {"many": "201 datasets", "long": "line 12", "large": "limit of 300,000 bytes"}.items():
        code, output = cli("report", tmp_path / f"{name}.csv", "-o", tmp_path / "out")
        assert (code, message in output, output.count("\n")) == (1, True, 1), output
