"""``fit``, ``estimate`` and ``export``, which need no simulator."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sb3_rws.commands.arguments import AddParser, add_command, add_shared, count, seed_number, whole_number
from sb3_rws.commands.outputs import writing
from sb3_rws.commands.reading import SOURCE_HELP, add_read_options, read_options
from sb3_rws.files import atomic_write
from sb3_rws.settings import MAX_LATENCY
from sb3_rws.tasks.registration import make_env

MAX_STEPS = 10**9
RADIUS_HELP = "the distance that reaches a goal, and those of columns that have their own"
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
#: The flags that take every following word of this form, and so leave a source after them alone.
WORDS_OF = {
    "--radius": re.compile(rf"(.+=)?{NUMBER}"),
    "--goal": re.compile(r".+=\d+:-?\d+"),
    "--action-bounds-of": re.compile(rf"(?P<column>.+)=(?P<low>{NUMBER}):(?P<high>{NUMBER})"),
    "--symmetry-columns": re.compile(r"(point|vector|heading|quaternion|fixed):.+"),
}


def with_flags_repeated(words: Sequence[str]) -> list[str]:
    """Return the command line with ``--radius 5 x=1`` as ``--radius 5 --radius=x=1``."""
    result: list[str] = []
    flag, n_taken = "", 0
    for word in words:
        if flag and (not n_taken or WORDS_OF[flag].fullmatch(word)):
            result.append(f"{flag}={word}" if n_taken else word)
            n_taken += 1
        else:
            result.append(word)
            flag, n_taken = word if word in WORDS_OF and words[0] in ("fit", "estimate") else "", 0
    return result


def _column_bounds(text: str) -> tuple[str, float, float]:
    if not (match := WORDS_OF["--action-bounds-of"].fullmatch(text)) or not float(match["low"]) < float(match["high"]):
        raise argparse.ArgumentTypeError(f"it takes COLUMN=LOW:HIGH with the lower number first, not {text!r:.100}")
    return match["column"], float(match["low"]), float(match["high"])


def add_commands(add_parser: AddParser) -> None:
    parser = add_command(add_parser, "fit", fit, "robot_logs/ --goal-columns 0 1 2 --radius 0.05 -o arm")
    parser.add_argument("source", nargs="+", help=f"{SOURCE_HELP}; several are joined by their columns' names")
    parser.add_argument(
        "--from", dest="start", type=Path, metavar="MODEL", help="go on from this model, with its goal and radius"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("model"), metavar="NAME", help="writes NAME.zip and NAME.html"
    )
    parser.add_argument(
        "--radius", action="append", metavar="R [COLUMN=R ...]", help=f"{RADIUS_HELP}; without it, there is no estimate"
    )
    parser.add_argument("--goal", action="append", metavar="NAME=EPISODE:STEP", help="keep that step's goal under a name")
    steps = whole_number(1, MAX_STEPS)
    parser.add_argument("--steps", type=steps, metavar="N", help="gradient steps (default: 30000, or 10000 on demonstrations)")
    parser.add_argument("--algo", help="an agent's Zoo name (default: td3bc_rws, or iql_rws with --discrete)")
    parser.add_argument("--encoder", help="for pictures: keypoints, cnn, or a pretrained model's name (default: by the data)")
    parser.add_argument(
        "--swapped-share", type=float, metavar="SHARE", help="of last pictures as goals (default: by the data)"
    )
    parser.add_argument("--action-bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: the range in the data")
    parser.add_argument(
        "--action-bounds-of",
        action="append",
        type=_column_bounds,
        metavar="COLUMN=LOW:HIGH [...]",
        help="the bounds of some actions, such as the table's for a policy that is to go beyond the data",
    )
    parser.add_argument(
        "--no-weighting", action="store_true", help="clone every step alike, even of attempts or poor episodes"
    )
    delay: dict[str, Any] = {"type": whole_number(0, MAX_LATENCY), "metavar": "STEPS"}
    parser.add_argument("--latency", help="control steps between a reading and the effect of its command", **delay)
    parser.add_argument("--logged-latency", help="the part of that which the log has (default: measured)", **delay)
    parser.add_argument("--discrete", action="store_true", help="each action is one of a few whole numbers")
    parser.add_argument("--planning", action="store_true", help="for goals that lie further off than an episode goes")
    parser.add_argument(
        "--symmetry",
        choices=["shift", "planar"],
        help="the task is the same anywhere on the table; planar: in any direction too",
    )
    parser.add_argument(
        "--symmetry-columns", action="append", metavar="KIND:COLUMNS [...]", help="such as point:0,1 (default: by the data)"
    )
    parser.add_argument("--seed", type=seed_number, default=0, help="default: 0")
    add_shared(parser, "--device", "--force")
    add_read_options(parser)

    parser = add_command(add_parser, "estimate", estimate, "arm.zip robot_logs/")
    parser.add_argument("model", help="a saved agent")
    parser.add_argument("source", nargs="?", help=f"{SOURCE_HELP} (default: what the model learned from)")
    parser.add_argument(
        "--radius", action="append", metavar="R [COLUMN=R ...]", help=f"{RADIUS_HELP} (default: the model's goal test)"
    )
    parser.add_argument("--env", help="the env whose goal test to use; it is not stepped")
    parser.add_argument(
        "--horizon", type=count, metavar="N", help="an episode's steps (default: the env's limit, or the data's)"
    )
    add_shared(parser, "--env-kwargs", "--gym-packages")
    add_read_options(parser)

    parser = add_command(add_parser, "export", export, "arm.zip -o arm_policy")
    parser.add_argument("model", help="a saved agent")
    parser.add_argument("-o", "--output", type=Path, default=Path("policy"), metavar="FOLDER", help="default: policy")
    add_shared(parser, "--gym-packages", "--allow-pickle", "--force")


def _settings(earlier: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    settings = {"seed": arguments.seed, "device": arguments.device}
    settings |= {"planning": arguments.planning} if arguments.planning or not earlier else {}
    settings |= {"weighting_class": None} if arguments.no_weighting else {}
    optional = "swapped_share", "latency", "logged_latency"
    settings |= {name: value for name in optional if (value := getattr(arguments, name)) is not None}
    symmetry = {name: value for name in ("symmetry", "symmetry_columns") if (value := getattr(arguments, name))}
    if earlier:
        if any(getattr(earlier, name) != value for name, value in symmetry.items()):
            raise ValueError(
                f"--from goes on with the model's own symmetry, {earlier.symmetry}. For another, fit a new model."
            )
        if arguments.encoder:
            raise ValueError("--from goes on with the model's own picture encoder, so leave out --encoder")
        settings |= {"allow_pickle": arguments.allow_pickle}
        return settings | ({"freeze_encoder": True} if arguments.planning else {})
    policy = {"picture_encoder": arguments.encoder} if arguments.encoder else {}
    policy |= {"picture_size": arguments.picture_size} if arguments.picture_size else {}
    return settings | symmetry | ({"policy_kwargs": policy} if policy else {})


def _check_numbers(arguments: argparse.Namespace) -> None:
    """Refuse what is out of range before any log is read."""
    if arguments.action_bounds and not arguments.action_bounds[0] < arguments.action_bounds[1]:
        raise ValueError(f"--action-bounds takes two numbers, the lower one first, not {arguments.action_bounds}")
    if not 0 <= (arguments.swapped_share or 0) <= 1:
        raise ValueError(f"--swapped-share must be from 0 to 1, not {arguments.swapped_share}")


def fit(arguments: argparse.Namespace) -> None:
    """Learn a policy from logs, with no simulator and no settings, and write a page about it. A killed run resumes."""
    from sb3_rws.algorithms import agent_class, load_agent
    from sb3_rws.core.devices import check_device
    from sb3_rws.envs.plausibility import check_goal_test, check_ranges, check_units
    from sb3_rws.envs.spaces import goal_cameras_of
    from sb3_rws.fitting import fit as fitting
    from sb3_rws.fitting.dataset_summary import annotated_facts, facts_and_cautions
    from sb3_rws.fitting.goals import named_goals, radius_of
    from sb3_rws.fitting.going_on import bounds_for
    from sb3_rws.fitting.new_logs import check_new_logs
    from sb3_rws.fitting.page import latency_in_words, page
    from sb3_rws.fitting.reading import read_log, read_log_for
    from sb3_rws.fitting.tasks import task_goals

    check_device(arguments.device)
    start = arguments.start and (arguments.start if arguments.start.is_file() else Path(f"{arguments.start}.zip"))
    earlier: Any = start and load_agent(start, device="cpu", allow_pickle=arguments.allow_pickle)
    agent = agent_class(arguments.algo or ("iql_rws" if arguments.discrete else "td3bc_rws"))
    if earlier and arguments.algo and agent is not type(earlier):
        raise ValueError(f"--from goes on with the model's own algorithm, {type(earlier).__name__}, so leave out --algo")
    agent = type(earlier) if earlier else agent
    _check_numbers(arguments)
    settings = _settings(earlier, arguments)
    name = str(arguments.output / "model" if not arguments.output.name else arguments.output).removesuffix(".zip")
    model_path, page_path = Path(f"{name}.zip"), Path(f"{name}.html")
    with writing([model_path, page_path], arguments.force, [*arguments.source, *filter(None, [start])]):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            if earlier:
                dataset, options = read_log_for(earlier, arguments.source, read_options(arguments))
                cameras = goal_cameras_of(earlier.observation_space)
                check_new_logs(earlier, dataset)
            else:
                dataset, options, cameras = read_log(arguments.source, read_options(arguments), is_new=True)
            radius, bounds, discrete = radius_of(arguments.radius, dataset), arguments.action_bounds, arguments.discrete
            if earlier:
                radius = earlier.goal_radius if radius is None else radius
                bounds, discrete = bounds or bounds_for(earlier, dataset), earlier.has_discrete_actions
            env = fitting.env_for(dataset, radius, bounds, discrete, cameras, arguments.action_bounds_of or ())
            goals = named_goals(arguments.goal, dataset, goal_cameras_of(env.observation_space))
            goals |= task_goals(env, taken=[*goals, *(earlier.goals if earlier else ())])
            check_units(dataset, env.observation_space)
            check_ranges(dataset, env.observation_space, env.action_space)
            if env.goal_test is not None:
                check_goal_test(dataset, env.goal_test, refuses=True)
        facts, cautions = facts_and_cautions(dataset, env.goal_test, env.action_space)
        cautions = list(dict.fromkeys([*(str(warning.message) for warning in caught), *cautions]))
        print(dataset, *(f"  {name}: {fact}" for name, fact in annotated_facts(dataset).items()), sep="\n")
        for caution in cautions:
            print(f"warning: {caution}", file=sys.stderr)
        with warnings.catch_warnings():
            for warning in caught:  # the agent would say it again
                warnings.filterwarnings("ignore", re.escape(str(warning.message)))
            sources = arguments.source
            result = fitting.fit(
                env, agent, arguments.steps, model_path, options, sources=sources, start=start, goals=goals, **settings
            )
        with atomic_write(page_path) as file:
            file.write(page(result, dataset, model_path, arguments.source, facts, cautions).encode(errors="replace"))
    print(f"Kept step {result.model.num_timesteps:,}: {result.estimates[result.model.num_timesteps]}")
    if result.model.latency:
        print(latency_in_words(result.model))
    print(f"The model is {model_path}, and its page {page_path}")


def estimate(arguments: argparse.Namespace) -> None:
    """Estimate a policy's score from logged data alone, and say whether to trust that."""
    from sb3_rws.algorithms import load_agent
    from sb3_rws.core.columns import Columns
    from sb3_rws.core.data_places import load_recorded
    from sb3_rws.envs.access import reward_function_of
    from sb3_rws.fitting.estimates import estimate_score
    from sb3_rws.fitting.goals import radius_of
    from sb3_rws.fitting.reading import read_log_for

    model = load_agent(arguments.model, device="cpu", allow_pickle=arguments.allow_pickle)
    if arguments.source is not None:
        dataset, _ = read_log_for(model, [arguments.source], read_options(arguments))
    elif (record := model.dataset_record) and record["source"]:
        dataset = model.features[Columns].matched(load_recorded(record))
    else:
        raise ValueError(f"{arguments.model} does not record where its data is; name it")
    goal_test: Any = radius_of(arguments.radius, dataset)
    if goal_test is None and arguments.env:
        goal_test = reward_function_of(make_env(arguments.env, **arguments.env_kwargs))
    print(estimate_score(model, dataset, goal_test, arguments.horizon))


def export(arguments: argparse.Namespace) -> None:
    """Write a model as a folder that can be imported, and that acts with NumPy and ONNX Runtime alone."""
    from sb3_rws.algorithms import load_agent
    from sb3_rws.fitting import export as exporting

    path = Path(arguments.model)
    if path.resolve().is_relative_to(arguments.output.resolve()) and path != arguments.output:
        raise ValueError(f"{arguments.output} holds the model, so it cannot be replaced. Name another output.")
    model = load_agent(path, device="cpu", allow_pickle=arguments.allow_pickle)
    most = exporting.export(model, arguments.output, arguments.force)
    print(f"Wrote {arguments.output}, whose actions differ from the model's by at most {most:.1g} on the episodes tried.")
    print(f"On the robot: from {arguments.output.resolve().name} import load")
