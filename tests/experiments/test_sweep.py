import json
from pathlib import Path

import distributed
import psutil
import pytest
import yaml

from processes import start, wait_for
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.core.checkpoints import checkpoint_of
from sb3_rws.experiments.grid import _digest, read_grid
from sb3_rws.experiments.results import COLUMNS, read_results
from sb3_rws.experiments.run import job_of, train_and_score
from toys import POINT, point_dataset

ROOT = Path(__file__).parents[2]
SWEEPS = sorted(path for path in (ROOT / "sweeps").rglob("*.yml") if not path.stem.endswith("base"))


@pytest.fixture
def grid_of(tmp_path, data_file):
    def write(**keys):
        params = {"n_timesteps": 20, "policy_kwargs": {"net_arch": [8]}}
        grid = {"algos": ["td3bc_rws"], "tasks": [f"toys:{POINT}"], "datasets": [str(data_file)], "params": params}
        (tmp_path / "grid.yml").write_text(yaml.safe_dump(grid | {"test_episodes": 2, "curve_points": 2} | keys))
        return tmp_path / "grid.yml"

    return write


def test_a_killed_sweep_resumes_and_a_failed_run_stops_no_other(cli, grid_of, tmp_path):
    results = tmp_path / "results.csv"
    command = [
        "sweep",
        grid_of(variants={"a": {}, "b": {"learning_rate": 1e30}, "c": {"alpha": 1}}),
        "-o",
        results,
        "--workers",
        1,
    ]
    with start("-m", "sb3_rws", *command) as sweep:
        wait_for(results.exists, sweep)
        sweep.kill()
    (first,) = read_results(results)
    assert "2 of 3 runs are left" in cli(*command, "--dry-run")[1]

    code, output = cli(*command)
    assert code == 1
    assert "Training diverged" in output
    assert "1 of 3 runs failed" in output
    (log,) = results.with_suffix(".failed").iterdir()
    assert "Traceback" in log.read_text()
    assert f"{Path.cwd()}/" not in log.read_text()
    assert [result.variant for result in read_results(results)] == ["a", "c"]
    assert read_results(results)[0].seconds == first.seconds
    assert list(first.curve_points) == [10, 20]


def test_a_killed_run_goes_on_from_its_checkpoint_to_the_same_result(cli, grid_of, tmp_path):
    grid = grid_of(algos=["gcsl"], curve_points=6, params={"n_timesteps": 3000, "learning_rate": "lin_1e-3", "batch_size": 8})
    (run,) = read_grid(grid)
    with start("-m", "sb3_rws", "sweep", grid, "-o", tmp_path / "results.csv") as sweep:
        wait_for(checkpoint_of(run.key).exists, sweep)
        for process in [sweep, *psutil.Process(sweep.pid).children()]:
            process.kill()
    assert "goes on from its checkpoint" in cli("sweep", grid, "-o", tmp_path / "results.csv")[1]
    assert not checkpoint_of(run.key).exists()
    (resumed,) = read_results(tmp_path / "results.csv")
    whole = train_and_score(run)
    assert (resumed.curve, resumed.score) == (whole.curve, whole.score)


def test_on_dask_a_killed_workers_run_goes_to_the_other(grid_of, tmp_path):
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True) as cluster:
        address, results = cluster.scheduler_address, tmp_path / "results.csv"
        options = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard", "--local-directory", tmp_path]
        workers = [start("-m", "distributed.cli.dask_worker", address, *options) for _ in range(2)]
        try:
            wait_for(lambda: len(cluster.scheduler.workers) == 2, workers[0])
            with start("-m", "sb3_rws", "sweep", grid_of(seeds=[0, 1]), "-o", results, "--scheduler", address) as sweep:
                wait_for(psutil.Process(workers[0].pid).children, sweep)  # its run has started
                workers[0].kill()
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert sweep.returncode == 0
    assert [result.seed for result in read_results(results)] == [0, 1]


def test_a_changed_default_makes_another_run(grid_of, monkeypatch):
    (run,) = read_grid(grid_of())
    before = run.key
    monkeypatch.setattr(ALGORITHMS[run.algo].weighting_class, "prior", 0.123)
    assert run.key != before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"algos": ["ppo"]}, "Unknown algorithm 'ppo'"),
        ({"seed": [1]}, "unknown keys ['seed']"),
        ({"seeds": 3}, "must be a list"),
        ({"variants": {"a": {"alhpa": 1}}}, "Did you mean 'alpha'"),
        ({"variants": {"a": {"alpha": -1}}}, "alpha must be a number of at least 0"),
        ({"tasks": ["FetchPuhs"]}, "Did you mean 'FetchPush'"),
        ({"datasets": ["absent.csv"]}, "no such file"),
        ({"seeds": list(range(300)), "datasets": list(map(str, range(300)))}, "90,000 runs are more than the limit of 50,000"),
        ({"seeds": list(range(300)), "grids": [{}] * 300}, "90,000 runs"),
        ({"params": {"dataset_kwargs": {"allow_pickle": True}}}, "pass --allow-pickle"),
        ({"seeds": [0, 2**32]}, "limit of 4,294,967,295"),
        ({"test_episodes": 10**9}, "limit of 1,000,000"),
        ({"curve_points": 10**9}, "limit of 1,000,"),
        ({"params": {"n_timesteps": float("inf")}}, "limit of 10,000,000,000"),
    ],
)
def test_mistakes_in_a_grid(cli, grid_of, keys, message):
    code, output = cli("sweep", grid_of(**keys), "--dry-run")
    assert code == 1
    assert message in output
    assert output.count("\n") == 1


def test_yaml_is_read_as_people_mean_it(grid_of):
    path = grid_of()
    path.write_text(path.read_text() + "variants: {a: {tau: 5e-3, batch_size: 1e2}}\n")
    (run,) = read_grid(path)
    assert (run.hyperparams["tau"], run.hyperparams["batch_size"]) == (0.005, 100)
    path.write_text(path.read_text() + "algos: [iql]\n")
    with pytest.raises(ValueError, match="the key 'algos' stands twice"):
        read_grid(path)


def aliases(pattern, n_levels):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {pattern.replace('*', f'*a{n}')}\n" for n in range(n_levels))


HOSTILE_YAML = {
    "a: " + "[" * 1000 + "]" * 1000: "limit of 32 levels",
    "a: &a [*a]": "limit of 32 levels",
    aliases("[*]", 40): "limit of 32 levels",
    aliases("[*, *, *, *, *]", 15): "limit of 1,000,000 characters",
    aliases("{<<: [*, *, *, *, *]}", 15): "limit of 1,000,000 characters",
    "#" * 300_000: "limit of 262,144 bytes",
    "a: !!bool maybe": "not valid YAML",
    "a: !!python/object/apply:print [1]": "not valid YAML",
}


def test_yaml_past_a_limit_is_refused_in_one_line(cli, tmp_path):
    for text, message in HOSTILE_YAML.items():
        (tmp_path / "grid.yml").write_text(text)
        code, output = cli("sweep", tmp_path / "grid.yml", "--dry-run")
        assert (code, message in output, output.count("\n")) == (1, True, 1), output


def test_a_sweep_does_not_drop_a_column_of_the_users(cli, grid_of, tmp_path):
    (tmp_path / "results.csv").write_text(",".join([*COLUMNS, "notes"]))
    assert "the column 'notes'" in cli("sweep", grid_of(), "-o", tmp_path / "results.csv")[1]


def test_new_content_under_the_same_name_makes_another_run(grid_of, tmp_path):
    keys = []
    for seed in (0, 1, 0):
        point_dataset(3, seed=seed).save(tmp_path / "logs.rws")
        keys.append(read_grid(grid_of(datasets=[str(tmp_path / "logs.rws")]))[0].key)
    assert keys[0] == keys[2] != keys[1]


def test_a_job_finds_a_relative_dataset_from_any_folder(grid_of, data, tmp_path, monkeypatch):
    data.save(tmp_path / "here" / "logs.rws")
    monkeypatch.chdir(tmp_path / "here")
    (run,) = read_grid(grid_of(datasets=["logs.rws"]))
    job = job_of(run)
    monkeypatch.chdir(tmp_path)
    assert json.loads(job())["fingerprint"] == data.fingerprint


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.name)
def test_every_published_result_is_a_run_of_its_sweep(path, request, monkeypatch):
    if path.stem == "reach":  # a key covers the content of the data
        monkeypatch.chdir(request.getfixturevalue("public_data"))
    runs, results = read_grid(path), ROOT / "results" / path.relative_to(ROOT / "sweeps").with_suffix(".csv")
    assert runs
    rows = read_results(results) if results.exists() else []
    if path.stem == "held_out":  # its data takes minutes to make
        contents = {row.dataset: (row.fingerprint, _digest({})) for row in rows}
        monkeypatch.setattr("sb3_rws.experiments.grid._content_of", lambda source, *_: contents[source])
    assert [row for row in rows if not any(run.is_finished_by(row) for run in runs)] == []
