"""What a Hub model card has to say about an offline agent."""

import json
from importlib import metadata
from pprint import pformat
from typing import Any
from urllib.parse import urlsplit

from sb3_rws import __version__
from sb3_rws.algorithms import OfflineAlgorithm
from sb3_rws.escaping import markdown_code
from sb3_rws.experiments.evaluation import Evaluation
from sb3_rws.privacy import public_settings
from sb3_rws.tasks import pusht
from sb3_rws.tasks.registration import scores_success


def install_command() -> str:
    """From the public git URL that this copy came from, if it did, else from a clone."""
    origin = json.loads(metadata.distribution("sb3-rws").read_text("direct_url.json") or "{}")
    url = urlsplit(origin.get("url", ""))
    if "vcs_info" in origin and url.scheme == "https":
        # The host alone, since the URL may hold a password.
        return f'pip install "sb3-rws @ git+https://{url.netloc.rpartition("@")[2]}{url.path}"'
    return "pip install ./sb3-rws"


def rewritten(card: str, section: str, config: dict[str, Any], env_kwargs: dict[str, Any]) -> str:
    """Return the Zoo's card with our ``section``, and with these settings in place of those that it ends with."""
    head, usage, rest = card.replace("pip install rl_zoo3", install_command()).partition("\n## Usage")
    instructions, heading, _ = rest.partition("\n## Hyperparameters")
    if not heading:
        raise ValueError("Nothing was pushed: this version of RL Zoo writes a card from which secrets cannot be removed")
    blocks = {"Hyperparameters": config, "Environment Arguments": env_kwargs}
    settings = "".join(f"\n## {title}\n```python\n{pformat(values)}\n```\n" for title, values in blocks.items() if values)
    return head + section + usage + instructions + settings


def offline_section(model: OfflineAlgorithm, evaluation: Evaluation) -> str:
    """Markdown on the package, the dataset and the results."""
    record = model.dataset_record or {}
    source = record.get("source") or "given in memory"
    name = ", ".join(public_settings([source] if isinstance(source, str) else source))
    unit = "percent success" if scores_success(getattr(model, "env_id", None)) else "steps at the goal"
    unit = "best coverage of the target" if model.env_id == pusht.ENV_ID else unit
    return f"""
## Offline training with sb3-rws

This agent learned from logged episodes with sb3-rws {__version__}, which adds it to RL Zoo. Install that package
first. `./sb3-rws` stands for a clone of its repository.

```bash
{install_command()}
```

| | |
| --- | --- |
| Dataset | {markdown_code(name)} |
| Size | {record.get("n_episodes", 0):,} episodes, {record.get("n_transitions", 0):,} transitions |
| Fingerprint | `{record.get("fingerprint")}` |
| Score ({unit}) | {"{:.2f} (95% CI {:.2f} to {:.2f})".format(*evaluation.score)} |
| Success rate | {"{:.0%} (95% CI {:.0%} to {:.0%})".format(*evaluation.success_rate)} |
| Test episodes | {len(evaluation.scores)} |
"""
