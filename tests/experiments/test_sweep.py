import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Barrier

import dask
import distributed
import gymnasium as gym
import psutil
import pytest
import torch as th
import yaml

from own_envs import DOT, Halved, Nudged
from processes import TIMEOUT, start, wait_for
from sb3_rws import GCSL, IQL_RWS, TD3BC_RWS, evaluate
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.core.checkpoints import checkpoint_of, steps_in
from sb3_rws.experiments.claims import Claims
from sb3_rws.experiments.cluster import MAX_KILLS
from sb3_rws.experiments.grid import _class_defaults, _digest, read_grid
from sb3_rws.experiments.results import COLUMNS, Result, read_results
from sb3_rws.experiments.run import job_of, train_and_score
from sb3_rws.experiments.sweep import sweep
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
    with start("-m", "sb3_rws", *command, forked=True) as process:
        wait_for(results.exists, process)
        process.kill()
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
    params = {"n_timesteps": 60, "learning_rate": "lin_1e-2", "callback": {"own_envs.WaitsToBeKilled": {"at": [25]}}}
    (run,) = read_grid(grid := grid_of(algos=["gcsl"], curve_points=3, params=params))
    with start("-m", "sb3_rws", "sweep", grid, "-o", tmp_path / "results.csv", forked=True) as process:
        wait_for(lambda: steps_in(checkpoint_of(run.key)) == 25, process)
        process.kill()  # its run ends with it
    assert "goes on from its checkpoint" in cli("sweep", grid, "-o", tmp_path / "results.csv")[1]
    assert not checkpoint_of(run.key).exists()
    (resumed,) = read_results(tmp_path / "results.csv")
    whole = train_and_score(replace(run, hyperparams=run.hyperparams | {"callback": None}))
    assert (resumed.curve, resumed.score) == (whole.curve, whole.score)


@pytest.fixture
def cluster():
    """It gives a task up at the first lost worker, where Dask's default is the fourth."""
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        cluster = distributed.LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0")
    with cluster:
        yield cluster


@contextmanager
def worker_of(cluster, folder):
    options = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard", "--local-directory", folder]
    with start("-m", "distributed.cli.dask_worker", cluster.scheduler_address, *options) as worker:
        try:
            yield worker
        finally:
            worker.kill()


def test_on_dask_a_run_outlives_its_workers_while_its_checkpoint_advances(cluster, grid_of, tmp_path):
    """The run waits after a checkpoint at step 5, and again at step 10. Its worker is killed first, and then its process."""
    params = {"n_timesteps": 20, "policy_kwargs": {"net_arch": [8]}, "callback": {"own_envs.WaitsToBeKilled": {"at": [5, 10]}}}
    (run,), results = read_grid(grid_of(params=params)), tmp_path / "results.csv"
    with ThreadPoolExecutor(1) as thread:
        failed = thread.submit(sweep, [run], results, scheduler=cluster.scheduler_address)
        with worker_of(cluster, tmp_path) as worker:
            wait_for(lambda: steps_in(checkpoint_of(run.key)) == 5, worker)
        with worker_of(cluster, tmp_path) as worker:
            wait_for(lambda: steps_in(checkpoint_of(run.key)) == 10, worker)
            psutil.Process(worker.pid).children()[0].terminate()
            assert failed.result(TIMEOUT) == []
    assert [list(result.curve_points) for result in read_results(results)] == [[10, 20]]


def test_on_dask_a_run_that_is_killed_and_never_advances_fails(cluster, grid_of, tmp_path, monkeypatch):
    def killed():
        raise ChildProcessError("ended by signal 9")

    jobs = []
    monkeypatch.setattr("sb3_rws.experiments.cluster.job_of", lambda *_: jobs.append(killed) or killed)
    monkeypatch.setattr("sb3_rws.experiments.cluster.progress_of", lambda _: lambda: "0")
    cluster.new_spec["cls"], runs = distributed.Worker, read_grid(grid_of())
    cluster.scale(1)
    assert sweep(runs, tmp_path / "results.csv", scheduler=cluster.scheduler_address) == runs
    assert len(jobs) == MAX_KILLS


def test_two_sweeps_on_one_file_share_the_runs_and_take_over_a_dead_sweeps(grid_of, tmp_path, monkeypatch):
    runs, results, trained, both = read_grid(grid_of(seeds=[0, 1, 2, 3])), tmp_path / "results.csv", [], Barrier(2)

    def job(run):
        if run.seed < 2:
            both.wait(TIMEOUT)  # so that each sweep must have one of these
        trained.append(run.seed)
        return json.dumps(vars(Result(run.algo, "", run.task, "", run.seed, 1, 1, 0, 0, 0, "", 0, run.content[0], "")))

    monkeypatch.setattr("sb3_rws.experiments.sweep.job_of", lambda run, _: partial(job, run))
    monkeypatch.setattr("sb3_rws.experiments.sweep.POLL_SECONDS", 0.01)
    (dead := Claims(results)).folder.mkdir()
    dead.take(runs[3:])
    with ThreadPoolExecutor(2) as threads:
        ends = threads.map(lambda _: (sweep(runs, results, 1), len(read_results(results))), range(2))
    assert (list(ends), sorted(trained)) == ([([], 4)] * 2, [0, 1, 2, 3])
    assert not results.with_suffix(".superseded.csv").exists()
    assert not dead.folder.exists()


def test_a_sweep_takes_a_zoo_config_whole_and_finds_the_envs_entry(cli, grid_of, data_file, tmp_path):
    entry = {"policy": "sb3_rws.core.policy.GoalPolicy", "n_timesteps": 50, "dataset": [str(data_file)] * 2, "tau": "5e-3"}
    entry |= {"policy_kwargs": "dict(net_arch=[8] * 2, activation_fn=nn.Tanh)", "n_envs": 2, "normalize": False}
    entry |= {"env_kwargs": {"radius": 0.7}, "env_wrapper": "own_envs.Halved", "vec_env_wrapper": "own_envs.Reversed"}
    entry |= {"callback": [{"own_envs.StopAt": {"step": 10}}], "monitor_kwargs": {}}
    (tmp_path / "mine.yml").write_text(yaml.safe_dump({DOT: entry, "default": {}}))
    grid = {"algos": ["gcsl"], "tasks": [f"own_envs:{DOT}"], "config": "mine.yml", "test_episodes": 9, "curve_points": 0}
    (tmp_path / "grid.yml").write_text(yaml.safe_dump(grid))
    assert cli("sweep", tmp_path / "grid.yml", "-o", tmp_path / "results.csv")[0] == 0
    (row,) = read_results(tmp_path / "results.csv")
    assert (row.steps, row.env, row.dataset) == (10, "radius=0.7, Halved, Reversed", f"{data_file} + {data_file}")

    env = Nudged(Halved(gym.make(DOT, radius=0.7)), 0)
    env.action = lambda action: -action
    networks = {"net_arch": [8, 8], "activation_fn": th.nn.Tanh}
    model = GCSL("MultiInputPolicy", env, dataset=entry["dataset"], seed=0, policy_kwargs=networks).learn(10)
    assert row.score == round(evaluate(model, env, 9).score.mean, 3)


def test_a_config_may_be_python_and_its_code_is_part_of_a_runs_key(grid_of, tmp_path):
    keys = []
    for rate in ("lambda left: 1e-3", "lambda left: 1e-3", "lambda left: 1e-2"):
        entry = f"dict(policy='MultiInputPolicy', learning_rate={rate})"
        (tmp_path / "mine.py").write_text(f"hyperparams = {{'{POINT}': {entry}}}")
        keys.append(read_grid(grid_of(config="mine.py"))[0].key)
    assert keys[0] == keys[1] != keys[2]


def test_a_job_takes_a_configs_function_and_a_relative_dataset_to_any_folder(grid_of, data, tmp_path, monkeypatch):
    entry = "dict(policy='MultiInputPolicy', learning_rate=lambda left: 1e-3, fine_tune=dict(updates_per_step=0.1))"
    (tmp_path / "mine.py").write_text(f"hyperparams = dict(default={entry})")
    data.save(tmp_path / "here" / "logs.rws")
    monkeypatch.chdir(tmp_path / "here")
    job = job_of(read_grid(grid_of(datasets=["logs.rws"], config="mine.py", curve_points=0))[0])
    monkeypatch.chdir(tmp_path)
    row = json.loads(job())
    assert (row["fingerprint"], row["steps"]) == (data.fingerprint, 20)


def test_a_dataset_of_another_env_is_pointed_out_before_any_run(cli, grid_of, data, tmp_path):
    data.described(metadata={"env": DOT}).save(tmp_path / "dot.rws")
    datasets = [str(tmp_path / "dot.rws"), "SealedRooms-v0/wandering"]
    output = cli("sweep", grid_of(datasets=datasets, seeds=[0, 1]), "--dry-run")[1]
    assert re.findall(f"comes from (.*), and the env is {POINT}", output) == [DOT, "SealedRooms-v0"]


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
        ({"params": {"policy_kwargs": "dict(net_arch=[len('a')])"}}, "pass --allow-pickle"),
        ({"params": {"env_wrapper": "own_envs.Absent"}}, "own_envs.Absent cannot be made"),
        ({"params": {"env_kwargs": {"radius": 1}}}, "cannot be made with the arguments ['radius']"),
        ({"params": {"normalize": True}}, "VecNormalize"),
        ({"params": {"fine_tune": {"explore": 1}}}, "'explore'"),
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


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.name)
def test_every_published_result_is_a_run_of_its_sweep(path, request, monkeypatch):
    if path.stem == "reach":  # a key covers the content of the data
        monkeypatch.chdir(request.getfixturevalue("public_data"))
    if path.stem in ("grid_defaults", "held_out"):  # the manual says that these are of the defaults at commit e05cf0a
        for agent in (TD3BC_RWS, IQL_RWS):
            monkeypatch.setattr(agent, "rules_version", 2)
        monkeypatch.setattr(
            "sb3_rws.experiments.grid._class_defaults", lambda algo: _class_defaults(algo) | {"random_goals": "uniform"}
        )
    runs, results = read_grid(path), ROOT / "results" / path.relative_to(ROOT / "sweeps").with_suffix(".csv")
    assert runs
    rows = read_results(results) if results.exists() else []
    if path.stem == "held_out":  # its data takes minutes to make
        contents = {row.dataset: (row.fingerprint, _digest({})) for row in rows}
        monkeypatch.setattr("sb3_rws.experiments.grid._content_of", lambda source, *_: contents[source])
    assert [row for row in rows if not any(run.is_finished_by(row) for run in runs)] == []
