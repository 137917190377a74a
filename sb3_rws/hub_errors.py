"""Says why a call to the Hugging Face Hub failed, for datasets and for models."""

from typing import Any

LOGIN_HINT = "run `hf auth login`, or set HF_TOKEN"
BUSY = (429, 500, 502, 503, 504)


def response_of(error: BaseException) -> Any:
    """The reply behind an error. A failed download hides it in its cause."""
    responses = (getattr(link, "response", None) for link in (error, error.__cause__))
    return next((response for response in responses if response is not None), None)


def explain(error: BaseException) -> str | None:
    """Why a call to the Hub failed, in a sentence. None if ``error`` is not about the Hub."""
    from huggingface_hub import errors, get_token

    status = getattr(response_of(error), "status_code", None)
    is_unreachable = isinstance(error, errors.LocalEntryNotFoundError | errors.OfflineModeIsEnabled)
    if status is None and (is_unreachable or type(error).__module__.startswith(("httpx", "requests"))):
        return "the Hub cannot be reached. Check the network, and HF_ENDPOINT and HF_HUB_OFFLINE if they are set"
    if isinstance(error, errors.GatedRepoError):
        return f"the repository is gated. Ask for access on its page on the Hub, and then {LOGIN_HINT}"
    if isinstance(error, errors.RepositoryNotFoundError) and "/repos/create" not in str(error):
        return f"there is no such repository on the Hub. If it is private, {LOGIN_HINT}"
    if status == 429:
        return "the Hub's rate limit is reached (429). Try again in a few minutes; the limit is higher with a token"
    if status in BUSY:
        return f"the Hub is unavailable for now ({status}). Try again later"
    if status == 403:
        return "the Hub forbids it (403): the token has no permission for this repository. Pushing takes write access"
    if status == 401 or isinstance(error, errors.LocalTokenNotFoundError):
        return f"the Hub {'refused the token' if get_token() else 'needs a token'}: {LOGIN_HINT}"
    if isinstance(error, errors.EntryNotFoundError | errors.RevisionNotFoundError):
        return "the repository has no such file or revision"
    if isinstance(error, errors.HfHubHTTPError | errors.HFValidationError):
        return str(error)
    return None
