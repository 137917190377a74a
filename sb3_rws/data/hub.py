"""Datasets on the Hugging Face Hub, named ``hf://<owner>/<name>[/<file>][@<revision>]``."""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError

PREFIX = "hf://"
DEFAULT_FILE = "dataset.rws"
_NAME = re.compile(r"hf://(?:datasets/)?(?P<repo>[\w.-]+/[\w.-]+)(?:/(?P<file>[^@]+))?(?:@(?P<revision>.+))?")
LOGIN_HINT = "run `hf auth login`, or set HF_TOKEN"


def _parse(name: str) -> tuple[str, str, str | None]:
    if not (match := _NAME.fullmatch(name)):
        raise DatasetError(f"{name}: a Hub name looks like hf://<owner>/<name>[/<file>][@<revision>]")
    return match["repo"], match["file"] or DEFAULT_FILE, match["revision"]


def explain(error: BaseException) -> str | None:
    """Why a call to the Hub failed, in a sentence. None if ``error`` is not about the Hub."""
    from huggingface_hub import errors, get_token

    status = getattr(getattr(error, "response", None), "status_code", None)
    is_unreachable = isinstance(error, errors.LocalEntryNotFoundError | errors.OfflineModeIsEnabled)
    if is_unreachable or (status is None and type(error).__module__.startswith(("httpx", "requests"))):
        return "the Hub cannot be reached. Check the network, and HF_ENDPOINT and HF_HUB_OFFLINE if they are set"
    if isinstance(error, errors.RepositoryNotFoundError) and "/repos/create" not in str(error):
        return f"there is no such repository on the Hub. If it is private, {LOGIN_HINT}"
    if isinstance(error, errors.EntryNotFoundError | errors.RevisionNotFoundError):
        return "the repository has no such file or revision"
    if status in (401, 403) or isinstance(error, errors.LocalTokenNotFoundError):
        return f"the Hub {'refused the token' if get_token() else 'needs a token'}: {LOGIN_HINT}"
    if isinstance(error, errors.HfHubHTTPError | errors.HFValidationError):
        return str(error)
    return None


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (reason := explain(error)) is None:
            raise
        raise DatasetError(f"{name}: {reason}") from error


def download(name: str) -> Path:
    """The dataset's file in the Hub client's cache."""
    from huggingface_hub import hf_hub_download

    repo, file, revision = _parse(name)
    with _explained(name):
        return Path(hf_hub_download(repo, file, repo_type="dataset", revision=revision))


def upload(dataset: GoalDataset, name: str, private: bool = False) -> None:
    """Push the dataset in one commit, with a card if the repository has none."""
    from huggingface_hub import CommitOperationAdd, HfApi, get_token

    repo, file, revision = _parse(name)
    if get_token() is None:
        raise DatasetError(f"{name}: the Hub needs a token: {LOGIN_HINT}")
    api = HfApi()
    with _explained(name), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, Path(file).name)
        dataset.save(path)
        api.create_repo(repo, repo_type="dataset", private=private, exist_ok=True)
        operations = [CommitOperationAdd(file, path)]
        if not api.file_exists(repo, "README.md", repo_type="dataset", revision=revision):
            operations.append(CommitOperationAdd("README.md", _card(dataset, name).encode()))
        api.create_commit(repo, operations, commit_message=f"Upload {file}", repo_type="dataset", revision=revision)


def _card(dataset: GoalDataset, name: str) -> str:
    return f"""---
tags: [sb3-rws, reinforcement-learning, offline-rl]
---
# Goal-conditioned episodes for sb3-rws

{dataset.n_episodes:,} episodes and {dataset.n_transitions:,} transitions, with the fingerprint `{dataset.fingerprint}`.

```python
from sb3_rws import load_dataset

data = load_dataset("{name}")
```

```json
{json.dumps(dataset.metadata, indent=2)}
```
"""
