import numpy as np
import pytest

from sb3_rws import DatasetError, load_dataset
from toys import assert_holds

LOG = """episode,step,obs_0,obs_1,ag_0,goal_0,action_0
run a,0,0.5,1.25,0.5,2.5,0.1
run a,1,0.75,-1.5,0.75,2.5,-0.2
run a,2,1.0,1e-3,1.0,2.5,
run é,0,3.5,4.5,3.5,-1.5,0.3
run é,1,3.25,4.0,3.25,-1.5,
"""
FIELDS = ("observation", "achieved_goal", "desired_goal", "action")
EPISODES = [
    dict(zip(FIELDS, map(np.float32, values), strict=True))
    for values in [
        ([[0.5, 1.25], [0.75, -1.5], [1, 1e-3]], [[0.5], [0.75], [1]], [[2.5], [2.5]], [[0.1], [-0.2]]),
        ([[3.5, 4.5], [3.25, 4]], [[3.5], [3.25]], [[-1.5]], [[0.3]]),
    ]
]
LINES = LOG.splitlines()
GERMAN = LOG.replace(",", ";").replace(".", ",")
VARIANTS = {
    "plain": LOG.encode(),
    "byte-order mark": LOG.encode("utf-8-sig"),
    "Windows": LOG.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": LOG.replace("\n", "\r").encode("mac_roman"),
    "Excel's Unicode text": LOG.replace(",", "\t").encode("utf-16"),
    "decimal commas": GERMAN.encode(),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()).encode(),
    "separator hint": f"sep=;\n{GERMAN}".encode(),
    "title rows": f"Arm 3, March,,,,\n\n{LOG},,,,,,\n".encode(),
    "spaces": LOG.replace(",", ", ").encode(),
    "typed header": "\n".join(["Episode,Step,Obs[0],Obs[1],AG 0,Goal 0,Action 0", *LINES[1:]]).encode(),
    "sorted by another column": "\n".join(LINES[index] for index in (0, 2, 5, 1, 3, 4)).encode(),
    "an index column": "\n".join(f"{number or ''},{line}" for number, line in enumerate(LINES)).encode(),
    "no episode column": "\n".join(line.partition(",")[2] for line in LINES).encode(),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_what_spreadsheets_write(tmp_path, content):
    (tmp_path / "LOG.CSV").write_bytes(content)
    assert_holds(load_dataset(tmp_path / "LOG.CSV"), EPISODES)


def test_columns_with_the_users_own_names(tmp_path):
    (tmp_path / "log.csv").write_text("\n".join(["run,k,x,y,unused,target,v", *LINES[1:]]))
    columns = {"episode": "run", "observation": ["x", "y"], "desired_goal": "target", "action": "v"}
    assert_holds(load_dataset(tmp_path / "log.csv", columns=columns, goal_columns=[0]), EPISODES)
    with pytest.raises(DatasetError, match="columns="):
        load_dataset(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOG.replace("-1.5,0.75", "oops,0.75"), "line 3, column 'obs_1': 'oops'"),
        (LOG.replace("-1.5,0.75", ",0.75"), "'observation' is NaN or missing at episode 0, step 1, column 1"),
        (LOG[:-15], "line 6 has 4 cells"),
        (LOG.replace("run a,2", "run a,3"), "episode 0: 'step' goes from 1 to 3"),
        (LINES[0], "no rows"),
        ("episode;obs_0;ag_0;action_0\n0;1,250;1;1\n0;2;2;1", "decimal comma or a thousands separator"),
    ],
)
def test_mistakes_are_named(tmp_path, content, message):
    (tmp_path / "log.csv").write_text(content, encoding="utf-8")
    with pytest.raises(DatasetError, match=f"log.csv: .*{message}"):
        load_dataset(tmp_path / "log.csv")
